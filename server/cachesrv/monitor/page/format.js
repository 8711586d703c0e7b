// Figures as people read them. Names reach the page only through `say`, so they stay text.

export const $ = (id) => document.getElementById(id);

// Writing the same words again would drop a selection, and make a screen reader repeat them.
export function say(element, words) {
  if (element.textContent !== words) element.textContent = words;
}

export const counted = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; Math.abs(bytes) >= 1024 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${bytes.toFixed(unit ? 1 : 0)} ${units[unit]}`.replace("-", "−");
}

export const rate = (bits) =>
  bits < 1e9 ? `${(bits / 1e6).toFixed(1)} Mbit/s` : `${(bits / 1e9).toFixed(2)} Gbit/s`;

// Rounded down, so that 100% means all of it.
export const percent = (fraction) => `${Math.min(100, Math.floor(100 * fraction))}%`;

export function duration(seconds) {
  if (seconds >= 86400) return counted(Math.floor(seconds / 86400), "day");
  if (seconds >= 3600) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 60 ? `${Math.floor(seconds / 60)} min` : "under a minute";
}

// The server's sentences put commands between backticks.
export function withCode(sentence) {
  const code = (textContent) => Object.assign(document.createElement("code"), { textContent });
  return sentence.split(/`([^`]*)`/).map((part, at) => (at % 2 ? code(part) : part));
}

export const plain = (sentence) => sentence.replace(/`([^`]*)`/g, "“$1”");
