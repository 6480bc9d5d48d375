export const percent = share => `${Math.round(100 * share)}%`;
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
export const joined = (...parts) => parts.flat().filter(Boolean).join(" · ");

const twoDigits = x => Number(x.toPrecision(2));
export const delay = seconds => seconds ? `${twoDigits(1000 * seconds)} ms` : "unknown";

export function speed(bits) {
  const [size, unit] = [[1e9, "Gbit/s"], [1e6, "Mbit/s"]].find(([size]) => bits >= size) ?? [1e3, "kbit/s"];
  return bits ? `${twoDigits(bits / size)} ${unit}` : "unknown";
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

// namer returns what to call each node. Anyone can take any name, so one that
// two nodes share is shown with the start of the id.
export function namer(nodes) {
  const names = new Map(nodes.map(n => [n.id, n.name]));
  const holders = new Map();
  for (const { name } of nodes) holders.set(name, (holders.get(name) ?? 0) + 1);
  return (id, longest = Infinity) => {
    const name = names.get(id);
    if (!name) return id.slice(0, 6);
    const cut = name.length > longest ? `${name.slice(0, longest - 1)}…` : name;
    return holders.get(name) > 1 ? `${cut}#${id.slice(0, 4)}` : cut;
  };
}
