// The differences that stand. Keep this list short.
//
// Each has a `rule` of judge.js, the names of its `entries`, and a `reason`. `places`, `endings`,
// `stdouts` and `against` narrow it. Where plain Node delivers more and we are silent, `manual` is the
// heading under which the limit is stated.
export const ACCEPTED = [];

export function findAccepted({ entry, place, ending, stdout }, { rule, against }) {
  const allows = (list, value) => list?.includes(value) ?? true;
  return ACCEPTED.find(
    (accepted) =>
      accepted.rule === rule &&
      accepted.entries.includes(entry.name) &&
      allows(accepted.places, place) &&
      allows(accepted.endings, ending) &&
      allows(accepted.stdouts, stdout) &&
      allows(accepted.against, against),
  );
}
