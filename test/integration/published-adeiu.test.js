// The same programs, against the published package too.
import '../compat/adeiu.test.js';
