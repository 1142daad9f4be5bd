/** Prints one line of JSON. */
export function log(message, fields) {
  console.log(JSON.stringify({ time: new Date().toISOString(), message, ...fields }, showErrors));
}

/** Left to itself, `JSON.stringify` turns an Error into `{}`. */
function showErrors(_key, value) {
  if (!(value instanceof Error)) return value;
  const { name, message, code, stack, cause } = value;
  return { name, message, code, stack, cause };
}
