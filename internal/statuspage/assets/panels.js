// Each panel turns a snapshot into elements.

import { html, svg } from "./dom.js";
import { count, delay, duration, joined, percent, speed } from "./words.js";

const historySpan = { least: 30, most: 600 }; // seconds

const note = (...text) => html("p", {}, html("small", {}, text));
const row = (tone, ...children) => html("div", { class: `row ${tone}` }, children);
const split = (left, figure) => html("div", { class: "split" }, left, html("span", { class: "figure" }, figure));
const age = (mesh, time) => (Date.parse(mesh.time) - Date.parse(time)) / 1000;
const orElse = (rows, text) => rows.length ? rows : note(text);

function gateways(status, name) {
  const unknown = status.uplinks.filter(u => u.unneeded && !status.gateways.some(g => g.family === u.family));
  return [
    ...status.gateways.map(g => `${g.family} gateway: ${name(g.id)}${g.standby ? ", should this node's own uplink fail" : ""}`),
    ...unknown.map(u => `No ${u.family} gateway is known yet`),
  ];
}

const radio = r => `${r.interface}: ` + [
  r.mode, r.network && `network "${r.network}"`, r.channel && `channel ${r.channel}`, r.cell && `cell ${r.cell}`,
  ...r.other_cells.map(cell => `other cell ${cell}`), `rfkill ${r.rfkill}`, `power saving ${r.power_saving ? "on" : "off"}`,
].filter(Boolean).join(", ");

export function node({ status }, name) {
  const exits = gateways(status, name);
  return [
    html("h1", {}, status.name || status.id),
    note(joined(status.addresses, `id ${status.id}`, status.interfaces.map(i => `${i.name} (${i.mode})`),
      status.closed ? "closed mesh" : "open mesh", `meshd ${status.version}`, `up ${duration(status.uptime_seconds)}`)),
    status.radios.length > 0 && html("div", { id: "radios" }, status.radios.map(r => note(radio(r)))),
    exits.length > 0 && html("p", { id: "gateways" }, joined(exits)),
  ];
}

export function warnings({ status }) {
  const line = tone => text => html("p", { class: tone }, text);
  return [
    status.not_relaying.map(reason => `Not relaying: ${reason}`).map(line("error")),
    status.forwarding.filter(f => f.by === "daemon")
      .map(f => note(`meshd relays ${f.family} packets itself, which is slower: ${f.reason}.${f.fix ? ` To let the kernel forward them, run: ${f.fix}` : ""}`)),
    status.cloned_key && line("error")("Another node has this node's key."),
    status.warnings.map(line("warn")),
    status.uplinks.filter(u => !u.works && !u.unneeded).map(u => `The ${u.family} uplink does not work: ${u.reason}`).map(line("warn")),
  ];
}

export function blames({ status }, name) {
  return status.blamed_links.map(b => row(b.excused ? "" : "error",
    split(html("h3", {}, `${name(b.from)} → ${name(b.to)}`), `delivers ${percent(b.delivery)}`),
    note(b.excused ? "Avoided, but nobody's conduct is in question." : "Packets vanish here. Either end may be at fault.")));
}

function history(mesh, id) {
  const samples = mesh.history.find(h => h.id === id)?.samples ?? [];
  if (!samples.length) return null;
  const span = Math.min(historySpan.most, Math.max(historySpan.least, mesh.status.uptime_seconds));
  const x = s => Math.max(0, 100 - 100 * age(mesh, s.time) / span).toFixed(1), y = s => (100 - 100 * s.trust).toFixed(1);
  const steps = samples.map((s, i) =>
    svg("path", { class: s.verdict, d: `M${x(s)} ${y(samples[i - 1] ?? s)}V${y(s)}H${samples[i + 1] ? x(samples[i + 1]) : 100}` }));
  return [
    svg("svg", { class: "history", viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true }, steps),
    note(`Trust over the last ${duration(span)}`),
  ];
}

function evidence(n) {
  const tally = (t, kind) => t.forwarded + t.dropped > 0 && `${t.forwarded} of ${t.forwarded + t.dropped} watched ${kind} packets`;
  const seen = [tally(n.data, "data"), tally(n.control, "control")].filter(Boolean);
  if (seen.length) return `Forwarded ${seen.join(", and ")}.`;
  return n.verdict === "trustworthy" ? "No packets watched lately." : "Its verdict stands on earlier evidence.";
}

function link(l) {
  const out = l.speed_bits_per_second, back = l.speed_back_bits_per_second;
  return [
    note(joined(l.interface, l.up ? `link quality ${percent(l.link_quality)}` : "not answering",
      l.up && `${(1000 * l.rtt_seconds).toFixed(1)} ms`, l.signal_dbm && `${l.signal_dbm} dBm`, l.overhearing ? "overheard" : "judged by receipts")),
    l.up && note(joined(`speed ${speed(out)}${l.speed_measured ? " (measured)" : ""}`, back !== out && `back ${speed(back)}`, `delay ${delay(l.delay_seconds)}`)),
  ];
}

function neighbour(mesh, links, name) {
  const [n] = links;
  const standing = joined(n.probation && "on probation", n.rumoured && "said to drop packets",
    !n.relaying && "does not relay", n.busy && "busy", n.refuses_us && "refuses this node",
    n.foe && `foe: ${n.foe_because}`, n.refused && "refused service");
  return row(n.verdict,
    split(html("h3", {}, name(n.id)), `${n.verdict.replace("-", " ")} ${percent(n.trust)}`),
    note(joined(n.addresses[0], n.id)),
    history(mesh, n.id),
    html("p", {}, evidence(n)),
    links.flatMap(link),
    standing && note(standing));
}

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) groups.set(key(item), [...groups.get(key(item)) ?? [], item]);
  return [...groups.values()];
}

export function neighbours(mesh, name) {
  const verdicts = ["malicious", "suspect", "less-trustworthy", "trustworthy"];
  const worstFirst = grouped(mesh.neighbors, n => n.id).sort(([a], [b]) => verdicts.indexOf(a.verdict) - verdicts.indexOf(b.verdict));
  return orElse(worstFirst.map(links => neighbour(mesh, links, name)), "No other node is in range.");
}

export function nodes(mesh) {
  const alive = n => n.self ? "this node" : `${n.gone ? "gone; last alive" : "alive"} ${duration(n.alive_seconds_ago)} ago`;
  return mesh.nodes.map(n => row(n.gone ? "warn" : "",
    split(html("h3", {}, n.label), html("small", { class: "toned" }, alive(n))),
    note(joined(n.addresses, n.announced.map(p => `announces ${p}`), `version ${n.version || "unknown"}`))));
}

export function routes(mesh, name) {
  const way = ids => ids.map(id => name(id)).join(" → ");
  const path = p => html("div", { class: p.active ? "active" : "spare" },
    split(html("span", {}, p.active ? "" : "spare: ", way(p.nodes)), joined(count(p.hops, "hop"), `trust ${percent(p.trust)}`)));
  // A node's addresses mostly share their paths.
  const rows = grouped(mesh.routes, r => JSON.stringify([r.class, r.wrapped, r.encrypted, r.paths.map(p => [p.nodes, p.active])])).map(same => {
    const [r] = same;
    return row("",
      split(html("h3", {}, name(r.node)), html("small", {}, joined(r.class, r.strategy, r.wrapped && "wrapped", r.encrypted ? "encrypted" : "not encrypted"))),
      note(joined(same.map(r => r.destination), r.waiting && `${r.waiting} unacknowledged`, r.price && `costs ${r.price.cost}, at most ${r.price.ceiling}`)),
      r.paths.map(path),
      r.split && note(`back: ${way(r.split.return.map(peer => peer.id))}`));
  });
  return orElse(rows, "None. Routes are found when there is traffic.");
}

export function events(mesh) {
  const rows = [...mesh.events].reverse().map(e => row(e.level,
    html("div", { class: "split" }, html("span", { class: "toned" }, e.message), html("time", { class: "figure" }, `${duration(age(mesh, e.time))} ago`)),
    note(joined(e.details.map(d => `${d.key.replaceAll("_", " ")}: ${d.value}`)))));
  return orElse(rows, "Nothing has happened yet.");
}

export function balances({ ledger }) {
  const holder = a => html("span", {}, a.name, " ", html("small", {}, a.account));
  const stale = a => a.age_seconds > 10 && note(`as the bank said ${duration(a.age_seconds)} ago`);
  const none = ledger.serving ? "This bank has no accounts yet." : ledger.bank ? "The bank has not answered." : "This node has no bank.";
  return [
    ledger.trouble && html("p", { class: "toned error" }, ledger.trouble),
    orElse(ledger.accounts.map(a => row("", split(holder(a), a.balance.toLocaleString()), stale(a))), none),
    ledger.unsettled_reports > 0 && html("p", { class: "toned warn" }, `Waiting for a bank: ${count(ledger.unsettled_reports, "report")}`),
    ledger.unsettled.map(a => row("", split(holder(a), `${a.amount.toLocaleString()} unsettled`))),
  ];
}
