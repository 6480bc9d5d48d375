import { html, show } from "./dom.js";
import { Graph } from "./graph.js";
import * as panels from "./panels.js";
import { namer } from "./words.js";

const patience = 8000; // ms
// The page may be read across the mesh, so a large snapshot is asked for less often.
const bytesPerSecond = 50_000;

const graph = new Graph();
const byID = id => document.getElementById(id);
const sleep = ms => new Promise(wake => setTimeout(wake, ms));

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(patience) });
  const text = await response.text();
  if (!response.ok) throw new Error(text.trim());
  return text;
}

// poll asks again only after an answer, and not while the tab is hidden.
async function poll(path, interval, answered, failed) {
  for (;;) {
    while (document.hidden) await new Promise(wake => document.addEventListener("visibilitychange", wake, { once: true }));
    let size = 0;
    try {
      const text = await get(path);
      size = text.length;
      answered(JSON.parse(text));
    } catch (error) {
      failed(error);
    }
    await sleep(Math.max(interval, 1000 * size / bytesPerSecond));
  }
}

let lastAnswer;

function showOutage(text) {
  if (byID("outage").textContent !== text) byID("outage").textContent = text;
  byID("outage").hidden = !text;
  document.body.classList.toggle("stale", !!text);
}

poll("mesh.json", 1000, mesh => {
  const name = namer(mesh.topology.nodes);
  document.title = `${name(mesh.status.id)} · meshd`;
  for (const id of ["node", "warnings", "blames", "neighbours", "nodes", "routes", "events"]) show(byID(id), panels[id](mesh, name));
  graph.update(mesh, name);
  lastAnswer = new Date();
  showOutage("");
}, error => {
  const shown = lastAnswer ? ` This is how things stood at ${lastAnswer.toLocaleTimeString()}.` : "";
  showOutage(`meshd is out of reach (${error.message}).${shown} Trying again.`);
});

poll("ledger.json", 5000,
  books => show(byID("balances"), panels.balances(books)),
  error => show(byID("balances"), html("small", {}, `The ledger is out of reach (${error.message}).`)));
