// The same programs, against the published package too.
import '../compat/shutdown-cleanup.test.js';
