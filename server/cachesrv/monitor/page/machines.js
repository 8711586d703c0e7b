// A tile for each machine of one page. Tiles are changed in place, so that nothing flickers.
// The server leaves out a machine's fields that are empty.

import { $, counted, duration, percent, plain, say, size } from "./format.js";

const MOST_LARGE_TILES = 24; // With more, tiles shrink, so that a hundred fit a large screen.
const HIGH_LOSS = 0.05; // A machine that loses this fraction stands out: its repairs cost the others.
const WRONG_CLOCK_SECONDS = 300; // A smaller error harms nothing.

export function showMachines({ machines, census, found, start, most, time }) {
  showProblems(machines);
  const list = $("machines");
  list.classList.toggle("crowded", census.machines > MOST_LARGE_TILES);
  while (list.children.length > machines.length) list.lastElementChild.remove();
  while (list.children.length < machines.length) {
    list.append($("tile").content.firstElementChild.cloneNode(true));
  }
  machines.forEach((client, at) => showTile(list.children[at], client, time));
  const number = (count) => count.toLocaleString("en");
  const parts = [
    census.attention && `${number(census.attention)} need${census.attention > 1 ? "" : "s"} attention`,
    `${number(census.online)} of ${number(census.machines)} online`,
    census.viewers ? counted(census.viewers, "viewer") : `${number(census.fetching)} fetching`,
    `${number(census.placed)} fully placed`,
    census.unpaired && `${counted(census.unpaired, "listed site")} not paired yet`,
    census.free && counted(census.free, "free id"),
  ];
  say($("census"), parts.filter(Boolean).join(" · "));
  const range = `${number(start + 1)}–${number(start + machines.length)} of ${number(found)}`;
  say($("position"), found ? range : "No machine has those words");
  $("previous").hidden = $("next").hidden = found <= most;
  [$("previous").disabled, $("next").disabled] = [!start, start + most >= found];
}

// Nothing may go on saying "Online" once the server has stopped answering.
export function showMachinesUnknown() {
  say($("census"), "Not known");
  for (const tile of $("machines").children) {
    tile.dataset.state = "away";
    say(tile.querySelector(".doing"), "Not known");
    say(tile.querySelector(".what bdi"), "");
  }
}

// The sent files that have a cause. The status has the first few of each machine.
function showProblems(clients) {
  const rows = clients.flatMap((client) =>
    (client.sent_files?.problems ?? []).map((x) => [label(client), x.name, x.state, plain(x.cause)]),
  );
  rows.sort((a, b) => (b[2] === "failed") - (a[2] === "failed"));
  $("problems").hidden = !rows.length;
  const body = $("problems").querySelector("tbody");
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((texts, at) => {
    const row = body.rows[at] ?? body.insertRow();
    row.className = texts[2];
    texts.forEach((text, column) => say(row.cells[column] ?? row.insertCell(), text));
  });
}

const label = (client) => client.name ?? `Client ${client.id}`;

function sentFiles({ failed, waiting, verified } = {}) {
  if (failed && waiting) return `${counted(failed, "file")} failed, ${waiting} waiting`;
  if (failed) return `${counted(failed, "file")} failed`;
  if (waiting) return `${counted(waiting, "file")} waiting`;
  return verified ? `${counted(verified, "sent file")} verified` : "";
}

function activity(client, now) {
  if (client.online && client.viewers) return ["busy", counted(client.viewers, "viewer")];
  if (client.online && client.viewing) return ["busy", "Watching"];
  if (client.online && client.fetching_count) {
    const done = client.wanted_bytes ? (client.delivered_bytes ?? 0) / client.wanted_bytes : 0;
    return ["busy", `Fetching · ${percent(done)}`];
  }
  if (client.online) return ["online", "Online"];
  if (client.last_seen) return ["away", `Offline for ${duration(now - client.last_seen)}`];
  return client.paired || client.placed ? ["away", "Offline"] : ["free", "Never seen"];
}

function notes({ disk_cause: cause, hindrance, clock_error: error = 0, pins = [], ...client }) {
  const isWrong = Math.abs(error) > WRONG_CLOCK_SECONDS;
  const facts = [
    client.held_bytes && size(client.held_bytes),
    client.recent_plays && counted(client.recent_plays, "play"),
    client.version && `v${client.version}`,
  ];
  return [
    plain(cause ?? hindrance ?? ""),
    isWrong && `Clock ${duration(Math.abs(error))} ${error > 0 ? "fast" : "slow"}`,
    ...pins.map(({ pattern, state }) => `Pin ${pattern}: ${state}`),
    client.more_pins && counted(client.more_pins, "more pin"),
    facts.filter(Boolean).join(" · "),
  ];
}

function showTile(tile, client, now) {
  const part = (selector) => tile.querySelector(selector);
  const [state, doing] = activity(client, now);
  const [first = ""] = client.fetching ?? [];
  const more = client.fetching_count > 1 ? ` and ${client.fetching_count - 1} more` : "";
  const orders = sentFiles(client.sent_files);
  const what = [first.split("/").at(-1) + more, orders].filter(Boolean).join(" · ");
  let loss = client.loss === null ? "" : `${(100 * client.loss).toFixed(1)}% loss`;
  const onTcp = (client.transport ?? client.last_transport) === "tcp";
  if (onTcp) loss = "Over TCP";

  tile.dataset.state = state;
  tile.classList.toggle("attention", Boolean(client.attention));
  tile.title = [client.address, first].filter(Boolean).join("\n");
  say(part(".name"), state === "free" ? "Free" : label(client));
  say(part(".id"), `#${client.id}`);
  say(part(".doing"), doing);
  say(part(".what bdi"), what);
  part(".what").classList.toggle("failed", client.sent_files?.failed > 0);
  part("progress").value = client.placed ?? 0;
  say(part(".placed"), client.placed === null ? "" : percent(client.placed));
  say(part(".loss"), loss);
  part(".loss").classList.toggle("high", onTcp || client.loss >= HIGH_LOSS);
  say(part(".trouble"), (client.attention ?? []).map(plain).join("\n"));
  say(part(".notes"), notes(client).filter(Boolean).join("\n"));
}
