// Node's names for its async resources. It has two sets of them, and one file request is
// `FSREQCALLBACK` to an async hook and `FSReqCallback` in `process.getActiveResourcesInfo()`.

/** The `type` that an async hook's `init` is given. A promise's is always 'PROMISE'. */
export const HookType = {
  tick: /^(TickObject|Microtask)$/,
  nextTick: /^TickObject$/,
  timer: /^Timeout$/,
  timerOrImmediate: /^(Timeout|Immediate)$/,
  fileRequest: /^(FSREQ|FILEHANDLECLOSEREQ)/,
  /** A file request of the callback API, which streams use. */
  fileCallback: /^FSREQCALLBACK$/,
  fileHandleClose: /^FILEHANDLECLOSEREQ$/,
  socketRequest: /(WRITE|CONNECT|SHUTDOWN)WRAP$/,
  dnsOrUdpRequest: /^(GET\w+REQWRAP|QUERYWRAP|UDPSENDWRAP)/,
  zlib: /^ZLIB$/,
  /** It also matches `HTTPCLIENTREQUEST`, so test for `httpMessage` first. */
  cryptoJob: /REQUEST$/,
  httpMessage: /^HTTP/,
};

/** The names that `process.getActiveResourcesInfo()` lists. */
export const ListedName = {
  timer: /^Timeout/,
  fileRequest: /^FSReq/,
  /** A request that libuv's thread pool serves: to a file, or to the system's resolver. */
  poolRequest: /^(FSReq|CloseReq|Get\w+InfoReq)/,
  socketRequest: /^\w*(Write|Connect|Shutdown)Wrap/,
  fileWatcher: /^(FSEventWrap|StatWatcher)/,
  tcpServer: /^TCPServer/,
  tcpSocket: /^TCPSocket/,
  udpSocket: /^UDP/,
  messagePort: /^MessagePort/,
};
