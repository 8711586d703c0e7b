// Names reach the page only through `textContent`, and addresses only from an item's `path`.

export const $ = (id) => document.getElementById(id);

export const counted = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; bytes >= 1024 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${bytes.toFixed(unit ? 1 : 0)} ${units[unit]}`;
}

// A file system's zero time says nothing about the file.
export const date = (seconds) =>
  seconds > 0 ? new Date(seconds * 1000).toLocaleDateString([], { dateStyle: "medium" }) : "";

export const baseName = (item) => item.name.slice(item.name.lastIndexOf("/") + 1);

export const address = (item) => `/files/${item.path}`;

export function kind(item) {
  const family = item.type.split("/")[0];
  return ["folder", "video", "audio", "image"].includes(family) ? family : "file";
}

export const isPlayable = (item) => ["video", "audio", "image"].includes(kind(item));

export const isWebPage = (item) => ["text/html", "application/xhtml+xml"].includes(item.type);

// Writing the same words again would make a screen reader repeat them.
export function say(element, words) {
  if (element.textContent !== words) element.textContent = words;
}

export async function getJson(url, signal) {
  const response = await fetch(url, { signal }).catch(() => {
    throw new Error("This machine's client does not answer. Is `cacheclient run` still running?");
  });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}
