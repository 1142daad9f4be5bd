/** False on Bun and Deno, which also set `process.versions.node`. */
export const IS_NODE = !process.versions.bun && !process.versions.deno;
