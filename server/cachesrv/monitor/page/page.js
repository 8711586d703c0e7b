// Asks for the status every second or two, and draws it. It sends nothing else.

import { $, counted, rate, say, size, withCode } from "./format.js";
import { showMachines, showMachinesUnknown } from "./machines.js";

const POLL_MS = 1000;
const LARGE_POLL_MS = 2000; // For more than one page of machines, which keeps the traffic low.
const PATIENCE_MS = 5000; // Figures that are this old are shown as out of date.
const CHART_SECONDS = 60;
const NOW_SECONDS = 10; // Viewers' rounds come seconds apart, and one moment may show nothing.
const LEAST_SCALE = 1e6; // Bits a second. Keeps the chatter of an idle room flat.
const HEADROOM = 1.1; // Keeps the highest point inside the chart.
const STATES = { idle: "Idle", waiting: "Waiting for more machines", delivering: "Delivering" };

let samples = [];
let start = 0; // Of the page of machines.
let pageSize = 0;
let answeredAt = null;
let asking = new AbortController();
let timer = 0;

async function poll() {
  clearTimeout(timer);
  asking.abort();
  const mine = (asking = new AbortController());
  const deadline = setTimeout(() => mine.abort(), PATIENCE_MS);
  const fields = new URLSearchParams({ q: $("search").value, order: $("order").value, start });
  const status = await fetch(`api/overview?${fields}`, { signal: mine.signal })
    .then((response) => response.json())
    .catch(() => null);
  clearTimeout(deadline);
  if (mine !== asking) return;
  timer = setTimeout(poll, status && status.census.machines > status.most ? LARGE_POLL_MS : POLL_MS);
  if (status) show(status);
  else showGone();
}

function show(status) {
  const { library } = status;
  [start, pageSize, answeredAt] = [status.start, status.most, new Date()];
  document.querySelector("main").hidden = false;
  $("stale").hidden = true;
  let state = STATES[status.state];
  if (status.placing) state = status.state === "idle" ? "Filling caches" : `${state} · filling caches`;
  document.body.dataset.state = status.state === "idle" && !status.placing ? "idle" : "busy";
  say($("state"), state);
  say($("setup"), [counted(library.files, "file"), size(library.bytes), held(status)].join(" · "));
  showWarnings(status.warnings);
  showRates(status);
  showSavings(status);
  showTitles(library);
  showMachines(status);
}

function held({ plan, tiers, is_listed: isListed }) {
  if (!tiers) return `caches hold ${plan.cache}`;
  const parts = [
    tiers.whole_files && `${counted(tiers.whole_files, "file")} whole`,
    tiers.shared_files && `a ${plan.cache} share of ${counted(tiers.shared_files, "file")}`,
  ];
  const words = parts.filter(Boolean).join(" and ") || "nothing";
  return isListed ? `each box holds at least ${words}` : `caches hold ${words}`;
}

function showGone() {
  document.body.dataset.state = "gone";
  say($("state"), "No answer");
  const since = answeredAt ? ` All on this page is as it was at ${answeredAt.toLocaleString()}.` : "";
  say($("stale"), `The server does not answer.${since}`);
  $("stale").hidden = false;
  for (const id of ["rate", "unicast", "gain"]) say($(id), "–");
  showMachinesUnknown();
}

function showWarnings(warnings) {
  if ($("warnings").dataset.shown === warnings.join("")) return;
  $("warnings").dataset.shown = warnings.join("");
  $("warnings").replaceChildren();
  for (const each of warnings) {
    $("warnings").appendChild(document.createElement("li")).append(...withCode(each));
  }
}

function showTitles({ most_requested: most, never_played: never }) {
  const plays = (count) => counted(Math.max(1, Math.round(count)), "play");
  showPairs($("most-played"), most.map((each) => [each.name, plays(each.requests)]));
  showPairs($("never-played"), never.largest.map((each) => [each.name, size(each.bytes)]));
  say($("unplayed"), `${counted(never.titles, "title")} · ${size(never.bytes)}`);
}

function showPairs(list, pairs) {
  const texts = pairs.length ? pairs.flat() : ["None", ""];
  while (list.children.length > texts.length) list.lastElementChild.remove();
  texts.forEach((text, at) => {
    say(list.children[at] ?? list.appendChild(document.createElement(at % 2 ? "dd" : "dt")), text);
  });
}

function showRates({ time, bits_per_second: link, unicast_bits_per_second: unicast }) {
  samples = samples.filter((each) => each.time >= time - CHART_SECONDS && each.time < time);
  samples.push({ time, link, unicast });
  const mean = (some, series) => some.reduce((sum, each) => sum + each[series], 0) / some.length;
  const latest = samples.filter((each) => each.time > time - NOW_SECONDS);
  say($("rate"), rate(mean(latest, "link")));
  say($("unicast"), rate(mean(latest, "unicast")));
  const gain = mean(samples, "link") && mean(samples, "unicast") / mean(samples, "link");
  say($("gain"), gain ? `${gain.toFixed(1)}×` : "–");
  $("gain").classList.toggle("good", gain > 1);

  const peak = Math.max(...samples.flatMap((each) => [each.link, each.unicast]));
  const top = HEADROOM * Math.max(LEAST_SCALE, peak);
  const x = (sample) => 100 - (100 * (time - sample.time)) / CHART_SECONDS;
  for (const series of ["link", "unicast"]) {
    const line = `M${samples.map((each) => `${x(each)},${100 - (100 * each[series]) / top}`)}`;
    $(`${series}-line`).setAttribute("d", line);
    $(`${series}-area`).setAttribute("d", `${line}V100H${x(samples[0])}z`);
  }
  say($("scale"), `Peak ${rate(peak)}`);
}

function showSavings({ usage, totals }) {
  const net = usage.saved_bytes - totals.placement_bytes;
  say($("saved"), size(usage.saved_bytes));
  $("saved").classList.toggle("good", usage.saved_bytes > 0);
  say($("played"), size(usage.played_bytes));
  say($("link"), size(usage.link_bytes));
  say($("top-files"), size(usage.top_files_bytes));
  say($("placement"), size(totals.placement_bytes));
  say($("balance-label"), net < 0 ? "Of that, still to earn back" : "Saved, net of that");
  say($("balance"), size(Math.abs(net)));
}

function turnTo(first) {
  start = Math.max(0, first);
  poll();
}

$("search").oninput = $("order").onchange = () => turnTo(0);
$("previous").onclick = () => turnTo(start - pageSize);
$("next").onclick = () => turnTo(start + pageSize);
// A browser stops the timers of a hidden tab or a sleeping machine.
document.addEventListener("visibilitychange", () => {
  if (answeredAt && new Date() - answeredAt > PATIENCE_MS) showGone();
  poll();
});
poll();
