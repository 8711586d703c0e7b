// The page's address: `#/FOLDER?q=WORDS&start=N&play=FILE&t=SECONDS`.
// `folder` and `play` stay percent-encoded, since a name need not be UTF-8.

export function place(hash = location.hash) {
  const [, folder, rest] = hash.match(/^#?\/*([^?]*)\??(.*)/);
  const fields = new URLSearchParams(rest);
  const escaped = (path) => path.replace(/\/+$/, "").replace(/[&+#]/g, encodeURIComponent);
  return {
    folder: escaped(folder),
    q: fields.get("q") ?? "",
    start: Math.max(0, parseInt(fields.get("start")) || 0),
    play: escaped(rest.match(/(?:^|&)play=([^&]*)/)?.[1] ?? ""),
    t: seconds(fields.get("t") ?? ""),
  };
}

export function link({ folder, q, start, play, t }) {
  const fields = [
    q && new URLSearchParams({ q }),
    start && `start=${start}`,
    play && `play=${play}`,
    play && t != null && `t=${Math.floor(t)}`,
  ].filter(Boolean);
  return `#/${folder}${fields.length ? "?" : ""}${fields.join("&")}`;
}

export const folderOf = (item) => item.path.split("/").slice(0, -1).join("/");

// People write a time as `90`, `1:30` or `1m30s`. Anything else is no time.
function seconds(text) {
  const parts = /^\d+(:\d+){0,2}(\.\d+)?$/.test(text)
    ? text.split(":")
    : text.match(/^(?=.)(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s?)?$/)?.slice(1);
  const total = parts?.reduce((sum, part) => 60 * sum + Number(part ?? 0), 0);
  return Number.isFinite(total) ? total : null;
}
