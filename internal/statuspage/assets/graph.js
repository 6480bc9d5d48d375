import { html, show, svg } from "./dom.js";
import { hopsFrom, Layout } from "./layout.js";
import { count, joined, percent } from "./words.js";

const mostNodes = 300; // the layout's work grows with the square
const largeGraph = 25; // nodes, or links in use
const zoomFactor = 2.5;
const glideTime = 600; // ms
const doubtedTrust = 0.85, lossyQuality = 0.7;
const sides = [[0, 1], [0, -1], [1, 0], [-1, 0]]; // where a label may go

const pair = (a, b) => a < b ? a + b : b + a;
const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

function adjacency(ids, links) {
  const adjacent = new Map(ids.map(id => [id, new Set()]));
  for (const { from, to } of links) {
    if (!adjacent.has(from) || !adjacent.has(to)) continue;
    adjacent.get(from).add(to);
    adjacent.get(to).add(from);
  }
  return adjacent;
}

// usedWays lists the paths in use, each with both its ends.
function usedWays(mesh, destination) {
  return mesh.routes.filter(route => !destination || route.node === destination).flatMap(route => [
    ...route.paths.filter(path => path.active).map(path => [mesh.status.id, ...path.nodes]),
    ...route.split ? [route.split.return.map(peer => peer.id)] : [],
  ]);
}

// edges merges the two directions of each link, at their worst.
function edges(mesh, ways) {
  const all = new Map();
  const edge = (from, to) => {
    if (!all.has(pair(from, to))) all.set(pair(from, to), { from, to, trust: 1, quality: 1 });
    return all.get(pair(from, to));
  };
  for (const link of mesh.topology.links) {
    const e = edge(link.from, link.to);
    e.trust = Math.min(e.trust, link.trust);
    e.quality = Math.min(e.quality, link.link_quality);
  }
  for (const way of ways) way.slice(1).forEach((id, i) => edge(way[i], id).used = true);
  for (const link of mesh.status.blamed_links) edge(link.from, link.to)[link.excused ? "excused" : "blamed"] = true;
  return [...all.values()];
}

export class Graph {
  #viewport = document.getElementById("viewport");
  #picture = document.getElementById("graph");
  #ruler = document.createElement("canvas").getContext("2d");
  #layout = new Layout();
  #zoom = 1;
  #spots = new Map(); // where each node is drawn now, in pixels
  #glide = 0;
  #mesh; #name; #nodes; #chosen;

  constructor() {
    this.#ruler.font = "12px system-ui, sans-serif";
    const choose = event => {
      const id = event.target.closest(".node")?.dataset.id;
      this.#chosen = id === this.#chosen ? undefined : id;
      this.#place();
    };
    this.#picture.addEventListener("click", choose);
    this.#picture.addEventListener("keydown", event => event.key === "Enter" && choose(event));
    document.getElementById("zoom").addEventListener("click", event => this.#toggleZoom(event.target));
    new ResizeObserver(() => this.#place()).observe(this.#viewport);
  }

  update(mesh, name) {
    const { nodes, links } = mesh.topology;
    const byID = new Map(nodes.map(node => [node.id, node]));
    const nearest = hopsFrom(mesh.status.id, adjacency([...byID.keys()], links));
    const ids = [...new Set([...nearest.keys(), ...byID.keys()])].slice(0, mostNodes);
    this.#mesh = mesh;
    this.#name = name;
    this.#nodes = ids.map(id => byID.get(id));
    if (!ids.includes(this.#chosen)) this.#chosen = undefined;
    this.#layout.update(ids, adjacency(ids, links));
    if (ids.length > largeGraph) this.#viewport.classList.add("tall");
    this.#place(!matchMedia("(prefers-reduced-motion: reduce)").matches);
  }

  #toggleZoom(button) {
    this.#zoom = this.#zoom === 1 ? zoomFactor : 1;
    button.setAttribute("aria-pressed", this.#zoom > 1);
    this.#place();
    const [x, y] = this.#spots.get(this.#chosen ?? this.#mesh?.status.id) ?? [0, 0];
    this.#viewport.scrollTo(x - this.#viewport.clientWidth / 2, y - this.#viewport.clientHeight / 2);
  }

  // fit scales the layout to the picture, and stands it up on a narrow screen.
  #fit(width, height) {
    const margin = 30, longestHop = 190 * this.#zoom, mostStretch = 1.7;
    const places = [...this.#layout.places].map(([id, [x, y]]) => [id, width < height ? [y, x] : [x, y]]);
    const axes = [width, height].map((size, axis) => {
      const values = places.map(([, place]) => place[axis]);
      const low = Math.min(...values), high = Math.max(...values);
      return { size, middle: (low + high) / 2, scale: Math.min(longestHop, (size - 2 * margin) / (high - low)) };
    });
    const most = mostStretch * Math.min(axes[0].scale, axes[1].scale);
    return new Map(places.map(([id, place]) => [id, axes.map((a, i) => Math.round(a.size / 2 + (place[i] - a.middle) * Math.min(a.scale, most)))]));
  }

  #place(gently) {
    if (!this.#mesh) return;
    const box = this.#viewport.getBoundingClientRect();
    const width = Math.floor(box.width * this.#zoom), height = Math.floor(box.height * this.#zoom);
    this.#picture.setAttribute("width", width);
    this.#picture.setAttribute("height", height);
    const from = this.#spots, to = this.#fit(width, height), began = performance.now();
    const moves = gently && [...to].some(([id, spot]) => from.has(id) && String(from.get(id)) !== String(spot));
    const step = () => {
      const done = moves ? Math.min(1, (performance.now() - began) / glideTime) : 1;
      this.#spots = new Map([...to].map(([id, spot]) => [id, spot.map((end, i) => end + (1 - done) * ((from.get(id) ?? spot)[i] - end))]));
      this.#draw(width, height);
      if (done < 1) this.#glide = requestAnimationFrame(step);
    };
    cancelAnimationFrame(this.#glide);
    step();
  }

  #draw(width, height) {
    const ways = usedWays(this.#mesh, this.#chosen);
    const shown = edges(this.#mesh, ways).filter(e => this.#spots.has(e.from) && this.#spots.has(e.to));
    const prominence = e => 2 * !!e.blamed + !!e.used;
    const radius = Math.max(5, Math.min(11, Math.round(Math.sqrt(width * height / this.#nodes.length) / 10)));
    this.#picture.classList.toggle("busy", shown.filter(e => e.used).length > largeGraph);
    show(this.#picture,
      svg("g", {}, shown.sort((a, b) => prominence(a) - prominence(b)).map(e => this.#edge(e))),
      svg("g", {}, this.#nodes.map(node => this.#node(node, radius))),
      svg("g", {}, this.#labels(new Set(ways.flat()), shown, radius, width, height)));
    show(document.getElementById("selection"), html("span", {}, this.#caption(ways)));
  }

  #edge(e) {
    const [x1, y1] = this.#spots.get(e.from), [x2, y2] = this.#spots.get(e.to);
    const traits = [e.used && "used", e.blamed && "blamed", e.trust <= doubtedTrust && "doubted", (e.excused || e.quality < lossyQuality) && "lossy"].filter(Boolean);
    const about = joined(`${this.#name(e.from)} – ${this.#name(e.to)}`, `trust ${percent(e.trust)}`, `link quality ${percent(e.quality)}`);
    // A blamed link that is still in use shows both colours.
    return (e.used && e.blamed ? [["used"], traits] : [traits]).map(t => svg("line", { x1, y1, x2, y2, class: t.join(" ") }, svg("title", {}, about)));
  }

  #node(node, radius) {
    const [x, y] = this.#spots.get(node.id), self = node.id === this.#mesh.status.id, bad = node.verdict === "malicious";
    const r = radius + (self || bad ? 2 : 0), arm = r / 2.6;
    const role = this.#role(node);
    const classes = ["node", node.verdict, self && "self", role && "gateway", node.id === this.#chosen && "chosen"].filter(Boolean).join(" ");
    return svg("g", { class: classes, transform: `translate(${x} ${y})`, "data-id": node.id, tabindex: 0, role: "button" },
      svg("title", {}, joined(this.#name(node.id), self ? "this node" : node.verdict, role)),
      svg("circle", { class: "reach", r: 2 * radius }),
      role && svg("rect", { class: "frame", x: -r - 2, y: -r - 2, width: 2 * r + 4, height: 2 * r + 4, rx: 2 }),
      svg("circle", { class: "dot", r }),
      bad && svg("path", { class: "cross", d: `M${-arm} ${-arm}L${arm} ${arm}M${-arm} ${arm}L${arm} ${-arm}` }));
  }

  // role says for what this node uses another as its gateway, if it does.
  #role(node) {
    const families = this.#mesh.status.gateways.filter(g => g.id === node.id).map(g => g.family);
    return families.length > 0 && `this node's ${families.join(" and ")} gateway`;
  }

  // labels names as many nodes as there is room for, those that matter first.
  #labels(onWay, links, radius, width, height) {
    const urgent = node => node.id === this.#chosen || node.id === this.#mesh.status.id || node.verdict === "malicious" || !!this.#role(node);
    const rank = node => 2 * urgent(node) + onWay.has(node.id);
    const dots = [...this.#spots.values()].map(([x, y]) => ({ left: x - radius, right: x + radius, top: y - radius, bottom: y + radius }));
    const taken = [], line = 14, gap = radius + 5;
    return [...this.#nodes].sort((a, b) => rank(b) - rank(a)).map(node => {
      const text = this.#name(node.id, 18), size = this.#ruler.measureText(text).width, [x, y] = this.#spots.get(node.id);
      const centred = Math.max(0, Math.min(x - size / 2, width - size));
      const free = [[centred, y + gap], [centred, y - gap - line], [x + gap, y - line / 2], [x - gap - size, y - line / 2]]
        .map(([left, top], i) => ({ left, top, right: left + size + 3, bottom: top + line, clutter: this.#clutter(node.id, links, sides[i]) }))
        .sort((a, b) => a.clutter - b.clutter)
        .filter(box => box.left >= 0 && box.right <= width + 3 && box.top >= 0 && box.bottom <= height && !taken.some(other => overlap(box, other)));
      const box = free.find(box => !dots.some(dot => overlap(box, dot))) ?? (urgent(node) && free[0]);
      if (!box) return null;
      taken.push(box);
      return svg("text", { x: box.left, y: box.bottom - 3, class: node.verdict }, text);
    });
  }

  // clutter says how nearly one of a node's links leaves it on that side.
  #clutter(id, links, [dx, dy]) {
    const [x, y] = this.#spots.get(id);
    const ends = links.filter(e => e.from === id || e.to === id).map(e => this.#spots.get(e.from === id ? e.to : e.from));
    return Math.max(0, ...ends.map(([ex, ey]) => ((ex - x) * dx + (ey - y) * dy) / (Math.hypot(ex - x, ey - y) || 1)));
  }

  #caption(ways) {
    const known = this.#mesh.topology.nodes.length, node = this.#nodes.find(node => node.id === this.#chosen);
    if (!node) {
      const extent = known > mostNodes ? `The nearest ${mostNodes} of ${known} nodes` : count(known, "node");
      return `${extent}, as far as route discoveries have shown them. Select one to see only the paths to it.`;
    }
    const paths = [...new Set(ways.map(way => way.map(id => this.#name(id)).join(" → ")))];
    const self = node.id === this.#mesh.status.id;
    return joined(this.#name(node.id), node.id, node.addresses, node.announced.map(prefix => `announces ${prefix}`),
      self ? "this node" : [node.verdict, this.#role(node), ...paths.length ? paths : ["no route"]]);
  }
}
