// The same programs, against the published package too.
import '../compat/cleanup-registry.test.js';
