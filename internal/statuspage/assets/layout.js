// Places nodes so that their distances on the page follow their distances in
// hops (stress majorisation). Nothing is random, and a placed node stays where
// it is unless the mesh has outgrown the picture.

const rounds = 120;
// A fresh layout is taken if keeping the old places is this much worse.
const outgrown = 1.5, slack = 0.01;

// hopsFrom returns the distance to each node that start reaches, the nearest first.
export function hopsFrom(start, adjacent) {
  const hops = new Map([[start, 0]]);
  for (const [id, distance] of hops) {
    for (const next of adjacent.get(id)) if (!hops.has(next)) hops.set(next, distance + 1);
  }
  return hops;
}

function distances(ids, adjacent) {
  const rows = ids.map(id => hopsFrom(id, adjacent));
  const apart = 2 + Math.max(...rows[0].values());
  return rows.map(row => ids.map(id => row.get(id) ?? apart));
}

// nudge keeps nodes with the same neighbours from starting on the same spot.
const nudge = (i, [x, y]) => [x + 0.1 * Math.cos(2.4 * i), y + 0.1 * Math.sin(2.4 * i)];

function relax(points, hops, movable) {
  for (let round = 0; round < rounds; round++) {
    for (const i of movable) {
      let x = 0, y = 0, total = 0;
      points.forEach((other, j) => {
        if (i === j) return;
        const dx = points[i][0] - other[0], dy = points[i][1] - other[1];
        const weight = 1 / hops[i][j] ** 2, stretch = hops[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (other[0] + stretch * dx);
        y += weight * (other[1] + stretch * dy);
        total += weight;
      });
      if (total > 0) points[i] = [x / total, y / total];
    }
  }
  return points;
}

function stress(points, hops) {
  let sum = 0;
  points.forEach((a, i) => points.slice(0, i).forEach((b, j) => sum += (Math.hypot(a[0] - b[0], a[1] - b[1]) / hops[i][j] - 1) ** 2));
  return sum / points.length ** 2;
}

// fresh starts from two axes between far-apart nodes, and lays the longer side flat.
function fresh(hops) {
  const all = [...hops.keys()];
  const best = score => all.reduce((a, b) => score(b) > score(a) ? b : a);
  const east = best(i => hops[0][i]), west = best(i => hops[east][i]);
  const north = best(i => Math.min(hops[east][i], hops[west][i]));
  const points = relax(all.map(i => nudge(i, [(hops[west][i] - hops[east][i]) / 2, hops[north][i]])), hops, all);
  const mean = f => points.reduce((sum, p) => sum + f(p), 0) / points.length;
  const cx = mean(p => p[0]), cy = mean(p => p[1]);
  const angle = Math.atan2(2 * mean(([x, y]) => (x - cx) * (y - cy)), mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2)) / 2;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

export class Layout {
  places = new Map();
  #links = new Set();

  // update takes the nodes, this one first, and each one's neighbours. Losing a node or a link moves nothing.
  update(ids, adjacent) {
    const links = ids.flatMap(id => [...adjacent.get(id)].map(to => id + to));
    const grown = ids.some(id => !this.places.has(id)) || links.some(link => !this.#links.has(link));
    if (!grown) return;
    this.#links = new Set(links);
    const hops = distances(ids, adjacent);
    const newcomers = [...ids.keys()].filter(i => !this.places.has(ids[i]));
    let points = fresh(hops);
    if (newcomers.length < ids.length) {
      const kept = relax(ids.map((id, i) => this.places.get(id) ?? nudge(i, this.#nearest(ids, hops[i]))), hops, newcomers);
      if (stress(kept, hops) <= outgrown * stress(points, hops) + slack) points = kept;
    }
    this.places = new Map(ids.map((id, i) => [id, points[i]]));
  }

  #nearest(ids, hops) {
    const placed = [...ids.keys()].filter(i => this.places.has(ids[i]));
    return this.places.get(ids[placed.reduce((a, b) => hops[b] < hops[a] ? b : a)]);
  }
}
