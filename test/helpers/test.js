import ava from 'ava';

/** The tests of a file run one at a time. ava's `serial` setting would also keep the files apart. */
const test = ava.serial;
export default test;

/**
 * For a test that needs cores to spare: it holds a tight bound, reads a stack in the moment that there
 * is for that, or expects an exit that has to beat the kill. Any other must pass on a crowded machine.
 */
export function timed(title, body) {
  test(`${title} [timed]`, body);
}
