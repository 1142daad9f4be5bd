// See `HostFiles` in src/runtime/files.ts.
module.exports = require('piscina');
