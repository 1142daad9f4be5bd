// See `HostFiles` in src/runtime/host-files.ts.
module.exports = require('piscina');
