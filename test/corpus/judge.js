// The rules. Nothing here knows what a program should do, only what it did on the other subjects.

const TIME_MARGIN = 1000;
/** A line of a report, or one of our warnings. */
const OUR_WORDS = /^lastrites\b|\bERR_LASTRITES_/m;

/**
 * Returns the differences, each `{ rule, against, detail }`, where `against` is a key of `others`.
 *
 * `others` has a result for each release by its version, and two from plain Node: `plain` for the
 * same cell, unless that is a rescue, and `complete` for the same program ended by a signal, which
 * shows how much there is to deliver.
 */
export function judge(ours, others) {
  const { plain, complete, ...releases } = others;
  const differences = [];
  const add = (rule, against, detail) => differences.push({ rule, against, detail });

  if (ours.code === 'not ready' || complete.code === 'not ready')
    return [{ rule: 'start', against: 'complete', detail: 'the program did not start' }];

  for (const [version, release] of Object.entries(releases)) {
    // The release has a fault of its own, or lacks an option that the entry uses.
    if (release.code === 'not ready') continue;
    const lost = listShortfall(ours, release);
    if (lost) add('less', version, lost);
    if (listShortfall(release, ours)) continue;
    if (ours.time > release.time + TIME_MARGIN)
      add('later', version, `${ours.time} ms, not ${release.time}`);
    const hidesLoss = release.code === 0 && listShortfall(release, complete);
    if (rankCode(ours.code) > rankCode(release.code) && !hidesLoss)
      add('code', version, `${ours.code}, not ${release.code}`);
  }

  const lost = plain && listShortfall(ours, plain);
  if (lost && !OUR_WORDS.test(ours.stderr)) add('silent', 'plain', lost);
  return differences;
}

/** What today's build usually does: the median of each number, of the time, and of the code. */
export function takeMedian(results) {
  return takeRanked(results, results.length >> 1);
}

/**
 * What users of another subject could rely on: the worst of each. Where the program has a race of
 * its own, a subject that won it some of the time has promised nothing.
 */
export function takeWorst(results) {
  return takeRanked(results, results.length - 1);
}

/** One result out of several runs, with each of its values at `position` from the best. */
function takeRanked(results, position) {
  const pick = (badness) => results.toSorted((a, b) => badness(a) - badness(b))[position];
  const names = new Set(results.flatMap(({ delivered }) => Object.keys(delivered)));
  const amounts = [...names].map((name) => {
    const amount = ({ delivered }) => delivered[name] ?? 0;
    return [name, amount(pick((result) => -amount(result)))];
  });
  return {
    delivered: Object.fromEntries(amounts.filter(([, amount]) => amount > 0)),
    time: pick(({ time }) => time).time,
    code: pick(({ code }) => rankCode(code)).code,
    stderr: pick(({ stderr }) => Number(!OUR_WORDS.test(stderr))).stderr,
  };
}

/** Describes each number that is smaller in `result` than in `other`. It is empty if none is. */
function listShortfall(result, other) {
  return Object.entries(other.delivered)
    .filter(([name, amount]) => (result.delivered[name] ?? 0) < amount)
    .map(([name, amount]) => `${name} ${result.delivered[name] ?? 0} of ${amount}`)
    .join(', ');
}

/** From best to worst: success, a failure, a timeout, death by a signal, no end at all. */
function rankCode(code) {
  if (typeof code === 'string') return code.startsWith('SIG') ? 3 : 4;
  if (code === 124) return 2;
  return code === 0 ? 0 : 1;
}
