// Browsing and searching. The place is in the address, as `#/FOLDER?q=WORDS&start=N`, and the
// page holds only one page of rows, so the size of the library does not matter.

import { $, address, baseName, counted, date, getJson, kind, say, size } from "./common.js";
import { markPlaying, play, stop } from "./player.js";
import { followState } from "./state.js";

const TYPING_MS = 150; // A pause this long in typing starts a search.

let loading = new AbortController();
let failed = false;
let typing = 0;
let lastFolder = null;

// `folder` stays percent-encoded, since a name need not be UTF-8.
function place() {
  const [, folder, rest] = location.hash.match(/^#?\/*([^?]*)\??(.*)/);
  const fields = new URLSearchParams(rest);
  return {
    folder: folder.replace(/\/+$/, "").replace(/[&+#]/g, encodeURIComponent),
    q: fields.get("q") ?? "",
    start: Math.max(0, parseInt(fields.get("start")) || 0),
  };
}

function link({ folder, q, start }) {
  const fields = String(new URLSearchParams({ ...(q && { q }), ...(start && { start }) }));
  return `#/${folder}${fields && "?"}${fields}`;
}

async function load() {
  loading.abort();
  const { signal } = (loading = new AbortController());
  const here = place();
  const fields = new URLSearchParams({ q: here.q, start: here.start });
  failed = false;
  $("browser").ariaBusy = "true";
  try {
    const listing = await getJson(`/api/list?folder=${here.folder}&${fields}`, signal);
    showHeading(here, listing.folder);
    showListing(here, listing);
  } catch (error) {
    if (signal.aborted) return;
    failed = true;
    showHeading(here, "");
    showRows([], error.message);
    say($("summary"), "");
    $("pages").hidden = true;
  }
  $("browser").ariaBusy = null;
}

function showHeading(here, folder) {
  const names = ["Library", ...folder.split("/").filter(Boolean)];
  const paths = here.folder.split("/");
  const title = here.q ? `Results for “${here.q}”` : names.at(-1);
  const above = here.q || (failed && here.folder) ? names : names.slice(0, -1);
  const crumbs = above.map((name, depth) => {
    const href = link({ folder: paths.slice(0, depth).join("/") });
    return Object.assign(document.createElement("a"), { href, textContent: name });
  });
  $("crumbs").replaceChildren(...crumbs);
  say($("heading"), title);
  document.title = `${title} · codedcache`;
  $("search").placeholder = folder ? `Search in ${names.at(-1)}` : "Search the library";
  $("plain").href = `/files/${here.folder}${here.folder && "/"}`;
}

function showListing(here, { items, total, files, size: bytes, most }) {
  const whole = `${counted(files, "file")} · ${size(bytes)}`;
  say($("summary"), here.q ? counted(total, "file") : whole);
  let empty = here.q ? "No file's name has those words." : "This folder is empty.";
  if (total) empty = "The list ends before this page.";
  showRows(items.map((item) => row(item, here.q)), empty);
  markPlaying();

  const end = here.start + items.length;
  const range = [here.start + 1, end, total].map((number) => number.toLocaleString("en"));
  say($("position"), items.length ? `${range[0]}–${range[1]} of ${range[2]}` : "");
  $("pages").hidden = !here.start && end >= total;
  for (const [id, start, possible] of [
    ["first", 0, here.start > 0],
    ["previous", Math.max(0, here.start - most), here.start > 0],
    ["next", end, end < total],
    ["last", Math.max(end, total - most), end < total],
  ]) {
    if (possible) $(id).href = link({ ...here, start });
    else $(id).removeAttribute("href");
  }

  // The keyboard carries on in the new list: after going up, from the folder that it left.
  if (lastFolder !== null && !document.activeElement.closest(".search, #player")) {
    const left = rows().find((each) => each.hash === link({ folder: lastFolder }));
    scrollTo(0, 0);
    (left ?? rows()[0])?.focus();
  }
  lastFolder = here.folder;
}

function showRows(elements, otherwise) {
  $("items").replaceChildren(...elements);
  say($("empty"), otherwise);
  $("empty").hidden = elements.length > 0;
}

function row(item, searching) {
  const element = $("row").content.firstElementChild.cloneNode(true);
  const part = (selector) => element.querySelector(selector);
  element.className = kind(item);
  part("use").setAttribute("href", `#i-${kind(item)}`);
  say(part(".name"), baseName(item));
  part(".name").title = baseName(item);
  if (searching) say(part(".where"), item.name.split("/").slice(0, -1).join(" / "));
  say(part(".size"), size(item.size));
  if (kind(item) === "folder") {
    part(".open").href = link({ folder: item.path });
    say(part(".detail"), counted(item.files, "file"));
    part(".tool").remove();
    return element;
  }
  part(".open").href = part(".tool").href = address(item);
  part(".tool").ariaLabel = `Download ${baseName(item)}`;
  say(part(".detail"), date(item.modified));
  if (kind(item) === "file") {
    part(".open").target = "_blank"; // So that whatever is playing goes on.
  } else {
    part(".open").onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      play(item);
    };
  }
  return element;
}

const rows = () => [...document.querySelectorAll("#items .open")];

// A search adds one step to the history, however many letters it has.
function search() {
  const here = place();
  const next = link({ folder: here.folder, q: $("search").value.trim() });
  if (next === link(here)) return;
  history[here.q ? "replaceState" : "pushState"](null, "", next);
  load();
}

// Returns whether the key was ours. The player keeps its arrows, for seeking and volume.
function press({ key, target }) {
  const inSearch = target === $("search");
  const at = rows().indexOf(target.closest("li")?.firstElementChild);
  if (key === "/" && !inSearch) {
    $("search").focus();
    $("search").select();
  } else if (key === "Escape" && inSearch && target.value) {
    target.value = "";
    search();
  } else if (key === "Escape") {
    stop();
  } else if (target.closest("#player")) {
    return false;
  } else if (key === "ArrowDown") {
    rows()[at + 1]?.focus();
  } else if (key === "ArrowUp" && at >= 0) {
    (rows()[at - 1] ?? $("search")).focus();
  } else if (key === "ArrowLeft" && !inSearch) {
    $("crumbs").lastElementChild?.click();
  } else {
    return false;
  }
  return true;
}

function arrive() {
  clearTimeout(typing);
  $("search").value = place().q;
  load();
}

$("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(search, TYPING_MS);
};
addEventListener("keydown", (event) => {
  if (!event.altKey && !event.ctrlKey && !event.metaKey && press(event)) event.preventDefault();
});
addEventListener("hashchange", arrive);
arrive();
followState(() => failed && load());
