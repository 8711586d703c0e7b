// Browsing and searching. The page holds only one page of rows, so the size of the library does
// not matter.

import { $, NOT_HERE, counted, getJson, isOffline, isWebPage, say, size } from "./common.js";
import { link, place } from "./place.js";
import { followAddress, onReport, playingPath, reveal, stop, whenSaved } from "./player.js";
import { markFolders, markRows, row, rows } from "./rows.js";
import { followState } from "./state.js";

const TYPING_MS = 150; // A pause this long in typing starts a search.

let loading = new AbortController();
let failed = null; // The error of the last listing.
let typing = 0;
let lastFolder = null;
let listed = null; // The address of the listing that is shown or on its way.

const listingAddress = ({ folder, q, start }) => link({ folder, q, start });

// A refresh leaves the focus and the scrolling as they are.
async function load({ isRefresh = false } = {}) {
  loading.abort();
  const { signal } = (loading = new AbortController());
  const here = place();
  const fields = new URLSearchParams({ q: here.q, start: here.start });
  failed = null;
  listed = listingAddress(here);
  if (!isRefresh) $("browser").ariaBusy = "true";
  try {
    const listing = await getJson(`api/list?folder=${here.folder}&${fields}`, signal);
    const focused = rows().indexOf(document.activeElement);
    showHeading(here, listing.folder);
    showListing(here, listing);
    if (isRefresh) rows()[focused]?.focus({ preventScroll: true });
    else moveFocus(here);
    if (isOffline()) markFolders(here.folder, signal).catch(() => {});
  } catch (error) {
    if (signal.aborted) return;
    failed = error;
    showHeading(here, "");
    showRows([], error.message);
    say($("summary"), "");
    $("pages").hidden = $("no-scripts").hidden = $("wider").hidden = true;
    $("streams").replaceChildren();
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
  $("plain").href = `files/${here.folder}${here.folder && "/"}`;
}

function showListing(here, listing) {
  const { items, streams, total, files, size: bytes, most, course_port: coursePort } = listing;
  const whole = `${counted(files, "file")} · ${size(bytes)}`;
  say($("summary"), here.q ? counted(total, "file") : whole);
  const where = here.folder ? " in this folder" : "";
  let empty = here.q ? `No file's name${where} has those words.` : "This folder is empty.";
  $("wider").hidden = !here.q || !here.folder;
  $("wider").firstElementChild.href = link({ folder: "", q: here.q });
  $("streams").replaceChildren(...streams.map((item) => row(item, here, coursePort)));
  if (total) empty = "The list ends before this page.";
  showRows(items.map((item) => row(item, here, coursePort)), empty);
  markRows(playingPath());
  $("no-scripts").hidden = Boolean(coursePort) || !items.some(isWebPage);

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
    if (possible) $(id).href = listingAddress({ ...here, start });
    else $(id).removeAttribute("href");
  }
}

// The keyboard carries on in the new list: after going up, from the folder that it left.
function moveFocus(here) {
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

// A search adds one step to the history, however many letters it has.
function search() {
  const here = place();
  const next = link({ folder: here.folder, q: $("search").value.trim(), play: here.play });
  if (listingAddress(place(next)) === listed) return;
  history[here.q ? "replaceState" : "pushState"](history.state, "", next);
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
  $("notice").hidden = true;
  const playedRow = document.querySelector("#browser [aria-current]");
  followAddress();
  markRows(playingPath());
  $("search").value = place().q;
  if (listingAddress(place()) !== listed) {
    load();
  } else if (playedRow) {
    if (!place().play) playedRow.focus();
    load({ isRefresh: true }); // The file that was played may be stored here now.
  }
}

// A link to another listing keeps the player open.
function keepPlaying(event) {
  const href = event.target.closest("a")?.getAttribute("href");
  const { play } = place();
  if (event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (!play || !href?.startsWith("#") || place(href).play) return;
  event.preventDefault();
  location.hash = link({ ...place(href), play });
}

// A browser would fail in silence, or leave the page for an error.
function refuseWhatIsNotHere(event) {
  const anchor = event.target.closest("a[download], a[target]");
  const { isHere } = anchor?.closest("[data-is-here]")?.dataset ?? {};
  if (!isOffline() || isHere !== "false") return;
  event.preventDefault();
  const name = anchor.closest("li, #player").querySelector(".name, h2").textContent;
  say($("notice"), `“${name}” ${NOT_HERE} Try again when the link is back.`);
  $("notice").hidden = false;
}

$("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(search, TYPING_MS);
};
addEventListener("keydown", (event) => {
  if (!event.altKey && !event.ctrlKey && !event.metaKey && press(event)) event.preventDefault();
});
addEventListener("click", keepPlaying);
addEventListener("click", refuseWhatIsNotHere);
addEventListener("click", (event) => event.target.closest("[aria-current]") && reveal());
$("notice").onclick = () => ($("notice").hidden = true);
addEventListener("popstate", arrive);
addEventListener("storage", () => markRows(playingPath()));
window.opener = null; // A course that has opened this page may not steer it afterwards.
whenSaved(() => markRows(playingPath()));
arrive();
followState(playingPath, (report) => {
  const mayWork = failed?.isNoAnswer ? report.answers : failed && report.connected;
  if (mayWork || report.hasReturned || report.hasLeft) load({ isRefresh: true });
  if (report.connected) $("notice").hidden = true;
  onReport(report);
});
