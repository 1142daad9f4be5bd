#!/bin/sh
# without-proc.sh <command ...>: runs the command as on macOS, which has no /proc. It needs root.
#
# Two links stay, for what macOS has by other means: `exe` for process.execPath, and `fd` for
# /dev/stdout. The tests' own checks read the real files, in /proc/real.
set -eu
[ -d /proc/real ] && exec "$@"
exec unshare --mount sh -euc '
  node=$(node -p process.execPath)
  folder=$(mktemp -d)
  mount -t tmpfs none "$folder"
  mkdir "$folder/real" "$folder/self"
  mount --rbind /proc "$folder/real"
  ln -s "$node" "$folder/self/exe"
  ln -s ../real/self/fd "$folder/self/fd"
  mount -o remount,ro "$folder"
  mount --no-mtab --move "$folder" /proc
  rmdir "$folder"
  exec "$@"
' sh "$@"
