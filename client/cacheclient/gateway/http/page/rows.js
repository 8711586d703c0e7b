// The rows of a listing, and their marks: playing, watched, and stored on this machine.

import {
  $, address, baseName, counted, date, getJson, holding, isPlayable, isStream, isWebPage, kind,
  say, size,
} from "./common.js";
import { link } from "./place.js";
import { progress } from "./progress.js";

export const rows = () => [...document.querySelectorAll("#browser li .open")];

export function row(item, here, coursePort) {
  const element = $("row").content.firstElementChild.cloneNode(true);
  const part = (selector) => element.querySelector(selector);
  element.className = kind(item);
  part("use").setAttribute("href", `#i-${kind(item)}`);
  say(part(".name"), baseName(item));
  part(".name").title = baseName(item);
  if (here.q) say(part(".where"), item.name.split("/").slice(0, -1).join(" / "));
  say(part(".size"), size(item.title?.size ?? item.size));
  if (kind(item) === "folder") {
    part(".open").href = link({ folder: item.path });
    say(part(".detail"), counted(item.files, "file"));
    part(".tool").remove();
    Object.assign(element.dataset, { folder: item.path, files: item.files });
    return element;
  }
  element.dataset.path = item.path;
  element.classList.add(holding(item));
  element.dataset.isHere = item.held;
  part(".open").href = part(".tool").href = address(item);
  part(".tool").ariaLabel = `Download ${baseName(item)}`;
  part(".tool").hidden = isStream(item); // It would save only the list of pieces.
  say(part(".detail"), date(item.modified));
  if (isPlayable(item)) {
    part(".open").href = link({ ...here, play: item.path, t: null });
  } else {
    // A new tab lets whatever is playing go on, and it gets no hold on this one.
    Object.assign(part(".open"), { target: "_blank", rel: "noopener" });
    if (coursePort && isWebPage(item)) {
      part(".open").href = `//${location.hostname}:${coursePort}/${address(item)}`;
    }
  }
  return element;
}

// Counting takes a while in a large folder, so it is done only when there is no server.
export async function markFolders(folder, signal) {
  const elements = [...document.querySelectorAll("#items [data-folder]")];
  if (!elements.length) return;
  const { folders } = await getJson(`api/held?folder=${folder}`, signal);
  for (const element of elements) {
    const [held, files] = [folders[element.dataset.folder] ?? 0, Number(element.dataset.files)];
    if (files) element.classList.add(held === files ? "held" : held ? "part" : "remote");
    say(element.querySelector(".if-part"), `${held.toLocaleString("en")} of its files stored here`);
  }
}

export function markRows(playingPath) {
  const files = progress();
  for (const element of document.querySelectorAll("#browser [data-path]")) {
    const { fraction = 0, watched = false } = files.get(element.dataset.path) ?? {};
    element.firstElementChild.ariaCurrent = element.dataset.path === playingPath ? "true" : null;
    element.classList.toggle("watched", watched);
    element.classList.toggle("begun", fraction > 0);
    element.style.setProperty("--played", `${100 * fraction}%`);
  }
}
