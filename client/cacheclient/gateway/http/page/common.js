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

export const address = (item) => `files/${item.path}`;

export const fullAddress = (item) => new URL(address(item), location.href).href;

export const isStream = (item) =>
  ["application/vnd.apple.mpegurl", "application/dash+xml"].includes(item.type);

// "held", "part" or "remote". A stream or a course is held only if all of it is.
export function holding({ held, title }) {
  if (!title) return held ? "held" : "remote";
  return title.held_size === title.size ? "held" : held && title.held_size ? "part" : "remote";
}

export const isOffline = () => document.body.classList.contains("offline");

export const NOT_HERE = "is not stored here, and the link to the server is down.";

export function kind(item) {
  if (isStream(item)) return "video";
  const family = item.type.split("/")[0];
  return ["folder", "video", "audio", "image"].includes(family) ? family : "file";
}

export const isPlayable = (item) => ["video", "audio", "image"].includes(kind(item));

export const isWebPage = (item) => ["text/html", "application/xhtml+xml"].includes(item.type);

// Writing the same words again would make a screen reader repeat them.
export function say(element, words) {
  if (element.textContent !== words) element.textContent = words;
}

export const NO_ANSWER =
  "The machine that holds the library does not answer. This page goes on by itself when it does.";

export async function getJson(url, signal) {
  const noAnswer = () => {
    throw Object.assign(new Error(NO_ANSWER), { isNoAnswer: true });
  };
  const response = await fetch(url, { signal }).catch(noAnswer);
  if ([502, 504].includes(response.status)) noAnswer(); // A proxy says so in its own page.
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json().catch(noAnswer);
}
