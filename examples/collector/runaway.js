/** A cleanup with a bug: it waits for something that cannot happen while it waits. */
export default function waitForUploads() {
  const uploads = { pending: 1 };
  setTimeout(() => uploads.pending--);
  while (uploads.pending > 0);
}
