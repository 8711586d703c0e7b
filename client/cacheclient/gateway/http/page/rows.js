// The rows of a listing, and their marks: playing, watched, and stored on this machine.

import {
  $, address, baseName, counted, date, isPlayable, isWebPage, kind, say, size,
} from "./common.js";
import { link } from "./place.js";
import { progress } from "./progress.js";

export const rows = () => [...document.querySelectorAll("#items .open")];

export function row(item, here, coursePort) {
  const element = $("row").content.firstElementChild.cloneNode(true);
  const part = (selector) => element.querySelector(selector);
  element.className = kind(item);
  part("use").setAttribute("href", `#i-${kind(item)}`);
  say(part(".name"), baseName(item));
  part(".name").title = baseName(item);
  if (here.q) say(part(".where"), item.name.split("/").slice(0, -1).join(" / "));
  say(part(".size"), size(item.size));
  if (kind(item) === "folder") {
    part(".open").href = link({ folder: item.path });
    say(part(".detail"), counted(item.files, "file"));
    part(".tool").remove();
    return element;
  }
  element.dataset.path = item.path;
  element.classList.add(item.held ? "held" : "remote");
  part(".open").href = part(".tool").href = address(item);
  part(".tool").ariaLabel = `Download ${baseName(item)}`;
  say(part(".detail"), date(item.modified));
  if (isPlayable(item)) {
    part(".open").href = link({ ...here, play: item.path, t: null });
  } else {
    // A new tab lets whatever is playing go on, and it gets no hold on this one.
    Object.assign(part(".open"), { target: "_blank", rel: "noopener" });
    if (coursePort && isWebPage(item)) {
      part(".open").href = `//${location.hostname}:${coursePort}${address(item)}`;
    }
  }
  return element;
}

export function markRows(playingPath) {
  const files = progress();
  for (const element of document.querySelectorAll("#items [data-path]")) {
    const { fraction = 0, watched = false } = files.get(element.dataset.path) ?? {};
    element.firstElementChild.ariaCurrent = element.dataset.path === playingPath ? "true" : null;
    element.classList.toggle("watched", watched);
    element.classList.toggle("begun", fraction > 0);
    element.style.setProperty("--played", `${100 * fraction}%`);
  }
}
