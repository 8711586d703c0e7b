// A tile for each machine. Tiles are changed in place, so that nothing flickers.

import { $, ago, counted, percent, say } from "./format.js";

const ROOMY_TILES = 24; // With more, tiles shrink, so that a hundred fit a large screen.
const HIGH_LOSS = 0.05; // From here on a machine's repairs cost the others, so it stands out.

export function showMachines({ clients, time }) {
  const list = $("machines");
  list.classList.toggle("crowded", clients.length > ROOMY_TILES);
  while (list.children.length > clients.length) list.lastElementChild.remove();
  while (list.children.length < clients.length) {
    list.append($("tile").content.firstElementChild.cloneNode(true));
  }
  clients.forEach((client, at) => showTile(list.children[at], client, time));
  const online = clients.filter((client) => client.online);
  const parts = [
    `${online.length} of ${clients.length} online`,
    `${online.filter(isBusy).length} fetching`,
    `${clients.filter((client) => client.placed >= 1).length} fully placed`,
  ];
  say($("census"), parts.join(" · "));
}

const isBusy = (client) => client.viewing || client.fetching_count > 0;

function activity(client, now) {
  if (client.online && client.viewing) return ["busy", "Watching"];
  if (client.online && isBusy(client)) {
    const done = client.wanted_bytes ? client.delivered_bytes / client.wanted_bytes : 0;
    return ["busy", `Fetching · ${percent(done)}`];
  }
  if (client.online) return ["online", "Online"];
  if (client.last_seen) return ["away", `Seen ${ago(now - client.last_seen)}`];
  return client.paired || client.placed ? ["away", "Offline"] : ["free", "Never seen"];
}

function showTile(tile, client, now) {
  const part = (selector) => tile.querySelector(selector);
  const [state, doing] = activity(client, now);
  const [first = ""] = client.fetching;
  const more = client.fetching_count > 1 ? ` and ${client.fetching_count - 1} more` : "";
  const orders = client.orders ? `${counted(client.orders, "order")} waiting` : "";
  const what = [first.split("/").at(-1) + more, orders].filter(Boolean).join(" · ");
  let loss = client.loss === null ? "" : `${(100 * client.loss).toFixed(1)}% loss`;
  if (client.transport === "tcp") loss = "Over TCP";

  tile.dataset.state = state;
  tile.title = [client.name, client.address, ...client.fetching, orders].filter(Boolean).join("\n");
  say(part(".name"), client.name ?? (state === "free" ? "Free" : `Client ${client.id}`));
  say(part(".id"), `#${client.id}`);
  say(part(".doing"), doing);
  say(part(".what bdi"), what);
  part("progress").value = client.placed ?? 0;
  say(part(".placed"), client.placed === null ? "" : percent(client.placed));
  say(part(".loss"), loss);
  part(".loss").classList.toggle("high", client.transport === "tcp" || client.loss >= HIGH_LOSS);
}
