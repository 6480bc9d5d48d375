-- A Wireshark dissector for meshd, EtherType 0x88B5. docs/wire-format.md has the format.
-- It shows tags, seals and signatures, and does not check them.
--
-- A reader is a function(cursor, tree) that shows one field and moves past it. The first
-- half of this file makes readers, and the second lists them: a new field is one more entry.

local meshd = Proto("meshd", "meshd mesh routing")

local malformed = ProtoExpert.new("meshd.malformed", "Malformed frame", expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new("meshd.unknown", "From a newer meshd", expert.group.UNDECODED, expert.severity.WARN)
meshd.experts = { malformed, unknown }

local fields = {}

-- Filter names never change, since saved filters use them. These fields are
-- labelled with the words of docs/wire-format.md instead of their own names.
local labels = {
  ["doubt"] = "Neighbor rating",
  ["request.doubts"] = "Degraded",
  ["loop"] = "Path pair",
  ["data.loop"] = "Path pair",
  ["print"] = "Packet digest",
  ["question.prints"] = "Digests",
  ["testimony"] = "Hop report",
}

-- define registers meshd.NAME. Its label is the last part of the name, unless labels has one.
local function define(constructor, name, ...)
  local label = labels[name] or name:match("[^.]+$"):gsub("_", " "):gsub("^%l", string.upper)
  fields[#fields + 1] = ProtoField[constructor]("meshd." .. name, label, ...)
  return fields[#fields]
end

local surplus = define("bytes", "surplus")

-- A cursor has the buffer (tvb), its place (at), where it must end (stop), and the packet.
local too_short = {}

local function take(c, size)
  if size < 0 or c.at + size > c.stop then error(too_short) end
  c.at = c.at + size
  return c.tvb(c.at - size, size)
end

local function peek(c, size)
  local range = take(c, size)
  c.at = c.at - size
  return range:uint()
end

local function sequence(...)
  local readers = { ... }
  return function(c, tree)
    local value
    for _, read in ipairs(readers) do value = read(c, tree) end
    return value
  end
end

-- within confines a reader to the next size bytes, and shows what it leaves.
local function within(c, tree, size, read)
  local inner = { tvb = c.tvb, at = c.at, stop = c.at + size, packet = c.packet }
  take(c, size)
  read(inner, tree)
  if inner.at < inner.stop then
    tree:add(surplus, take(inner, inner.stop - inner.at)):add_proto_expert_info(unknown, "Fields from a newer meshd")
  end
end

local function number(constructor, size, display)
  return function(name, names)
    local field = define(constructor, name, display, names)
    return function(c, tree)
      local range = take(c, size)
      tree:add(field, range)
      return size <= 4 and range:uint() or nil
    end
  end
end

local u8, u16, u32 = number("uint8", 1, base.DEC), number("uint16", 2, base.DEC), number("uint32", 4, base.DEC)
local u64, i64 = number("uint64", 8, base.DEC), number("int64", 8, base.DEC)
local x32, x64 = number("uint32", 4, base.HEX), number("uint64", 8, base.HEX)

-- raw shows size bytes, or without a size, all that are left.
local function raw(constructor, size)
  return function(name)
    local field = define(constructor, name)
    return function(c, tree)
      if size or c.at < c.stop then tree:add(field, take(c, size or c.stop - c.at)) end
    end
  end
end

local id, short_id, key, signature = raw("bytes", 10), raw("bytes", 4), raw("bytes", 32), raw("bytes", 64)
local tag, token, block, rest, text = raw("bytes", 8), raw("bytes", 12), raw("bytes", 16), raw("bytes"), raw("string")

-- flags shows the bits of one byte, from the lowest up.
local function flags(prefix, ...)
  local bits = {}
  for i, name in ipairs({ ... }) do bits[i] = define("bool", prefix .. "." .. name, 8, nil, math.floor(2 ^ (i - 1))) end
  return function(c, tree)
    local range = take(c, 1)
    for _, field in ipairs(bits) do tree:add(field, range) end
    c.flags = range:uint()
  end
end

local function address(name)
  local by_size = { [4] = define("ipv4", name .. "_v4"), [16] = define("ipv6", name .. "_v6") }
  return function(c, tree)
    local size = take(c, 1):uint()
    if size > 0 then tree:add(by_size[size] or error(too_short), take(c, size)) end
  end
end

-- group shows fields in a subtree.
local function group(name, ...)
  local field, read = define("none", name), sequence(...)
  return function(c, tree)
    local start, item = c.at, tree:add(field, c.tvb(c.at, math.min(1, c.stop - c.at)))
    local value = read(c, item)
    item:set_len(c.at - start)
    return value
  end
end

local function list(name, ...)
  local field, read = define("uint8", name), sequence(...)
  return function(c, tree)
    local start, count = c.at, take(c, 1)
    local item = tree:add(field, count)
    for _ = 1, count:uint() do read(c, item) end
    item:set_len(c.at - start)
  end
end

local function optional(read)
  return function(c, tree)
    if take(c, 1):uint() % 2 == 1 then read(c, tree) end
  end
end

-- appended reads fields that an older meshd leaves off the end.
local function appended(...)
  local read = sequence(...)
  return function(c, tree)
    if c.at < c.stop then read(c, tree) end
  end
end

-- blob reads fields behind a two-byte length, and returns the length.
local function blob(...)
  local read = sequence(...)
  return function(c, tree)
    local size = take(c, 2):uint()
    if size > 0 then within(c, tree, size, read) end
    return size
  end
end

-- when reads the other fields only if the first is not zero, and returns the first.
local function when(first, ...)
  local read = sequence(...)
  return function(c, tree)
    local value = first(c, tree)
    if value ~= 0 then read(c, tree) end
    return value
  end
end

local function unreadable(c, tree, what)
  tree:add(surplus, take(c, c.stop - c.at)):add_proto_expert_info(unknown, what .. " from a newer meshd")
end

-- choice makes a field whose value picks a layout, from { [value] = { name, readers... } }.
-- It returns the field, and a function that reads what a value stands for.
local function choice(name, layouts, summarised)
  local names, readers = {}, {}
  for value, layout in pairs(layouts) do
    names[value], readers[value] = layout[1], sequence((table.unpack or unpack)(layout, 2))
  end
  return define("uint8", name, base.DEC, names), function(c, tree, value)
    if summarised then table.insert(c.packet.summary, names[value] or "Unknown") end
    if readers[value] then readers[value](c, tree) else unreadable(c, tree, "Type " .. value) end
  end
end

local function union(name, layouts)
  local field, read = choice(name, layouts)
  return function(c, tree)
    local range = take(c, 1)
    tree:add(field, range)
    read(c, tree, range:uint())
  end
end

local function records(name, layouts, summarised)
  local field, read = choice(name, layouts, summarised)
  return function(c, tree)
    while c.at < c.stop do
      local type, size = take(c, 1), take(c, 2):uint()
      local item = tree:add(field, type)
      within(c, item, size, function(inner) read(inner, item, type:uint()) end)
      item:set_len(3 + size)
    end
  end
end

-- scale names the steps of a logarithmic byte, whose first is least of the first unit.
local function scale(least, units)
  local names = { [0] = "unknown" }
  for step = 1, 255 do
    local value, unit = tonumber(string.format("%.1e", least * 10 ^ ((step - 1) / 40))), 1
    while value >= 1000 do value, unit = value / 1000, unit + 1 end
    names[step] = string.format("%g %s", value, units[unit])
  end
  return names
end

-- Structures

local rating = sequence(
  u8 "rating.cost", u8 "rating.trust", u8 "rating.factor", u8 "rating.quality",
  flags("rating", "probation", "busy", "refuses", "rumoured", "other_prefix"))
local hop = group("hop", id "hop.to", group("hop.out", rating), group("hop.back", rating), u16 "hop.mtu")
local whole_path = group("path", id "path.from", list("path.hops", hop))
-- The cursor keeps the number of hops, for the performance at the end of the same record.
local function path(c, tree)
  local start = c.at
  whole_path(c, tree)
  c.hops = c.tvb(start + 10, 1):uint()
end
local speeds = scale(10, { "kbit/s", "Mbit/s", "Gbit/s" })
local hop_performance = group("performance",
  u8("performance.speed", speeds), u8("performance.speed_back", speeds), u8("performance.delay", scale(10, { "us", "ms", "s" })))
local hop_share = u8("performance.share", speeds)
local performance = sequence(appended(function(c, tree)
  for _ = 1, c.hops do hop_performance(c, tree) end
end), appended(function(c, tree)
  for _ = 1, c.hops do hop_share(c, tree) end
end))
local route = list("route", id "route.node")
local avoid = list("avoid", id "avoid.from", id "avoid.to", u8 "avoid.trust")
local doubt = group("doubt", short_id "doubt.id", rating)
local distance = group("distance", u64 "distance.seq", u8 "distance.hops")
local heard = sequence(u8 "heard.broadcast", u8 "heard.unicast")
local loop = group("loop", id "loop.source", u64 "loop.seq")
local sighting = sequence(x32 "sighting.seen", u8 "sighting.level")
-- Only the sealed question tells whether these bits are buckets, which they are if it names at most 16 packets.
local whole_buckets = define("uint16", "receipt.whole_buckets", base.HEX)
local function receipt_bitmap(c, tree)
  local start = c.at
  sighting(c, tree)
  tree:add(whole_buckets, c.tvb(start, 2))
end
local any_token, any_tag = token "token", tag "end_to_end_tag"
local chase = sequence(
  any_token, key "chase.asker", id "chase.target", flags("chase", "pinned"), route,
  when(x32 "chase.trail", u8 "chase.hops"))

local messages
local ask = sequence(
  id "ask.node", address "ask.address", flags("ask", "direct", "flood_back", "flooded_back", "call_nodes", "call_networks", "choosy"),
  u8 "ask.required_trust", avoid, u8 "ask.radius", list("ask.exclude", short_id "ask.exclude.id"),
  blob(group("ask.carried", function(c, tree) messages(c, tree) end)),
  optional(group("reliable", u8 "reliable.min_factor", u8 "reliable.max_next", u8 "reliable.backups")),
  optional(group("priced", list("priced.excluded", id "priced.excluded.id"))),
  optional(group("split", u8 "split.interval", loop, flags("split", "return"))))

local statement = group("statement", when(
  blob(key "statement.key", u64 "statement.seq", flags("statement", "settled"), records("statement.record", {
    [1] = { "Addresses", list("statement.addresses", address "statement.address") },
    [2] = { "Prefixes", list("statement.prefixes", address "statement.prefix", u8 "statement.prefix_length") },
    [3] = { "Ask", ask },
    [4] = { "Name", blob(text "statement.name") },
    [5] = { "Abilities", u32 "statement.abilities" },
    [6] = { "Epoch", x64 "statement.epoch" },
    [7] = { "Details", blob(text "statement.version"), flags("statement", "leaving", "all_groups"),
      list("statement.groups", address "statement.group") },
  })),
  signature "statement.signature"))

local consent_id = x64 "consent.id"
local consent = sequence(
  consent_id, key "consent.source", id "consent.target", id "consent.bank", block "consent.anchor",
  u32 "consent.coins", u32 "consent.reserve", u32 "consent.weight",
  list("consent.relays", id "consent.relay", u32 "consent.relay_weight"), signature "consent.signature")
local coin = sequence(u32 "coin.index", block "coin.preimage")

local group_flow = sequence(id "multicast.origin", address "multicast.group", u64 "multicast.stream")
local branch = group("branch", short_id "branch.parent", u8 "branch.depth", flags("branch", "wanted"),
  u32 "branch.latest", x64 "branch.kept", x64 "branch.missing")
local function wrapped_packet(c) c.packet.wrapped = take(c, c.stop - c.at) end

-- Control messages

-- A filter can match these strings, so they keep "Loop" where the docs say "Pair".
local signals = { "ReplyAck", "LoopInfo", "LoopAck", "KeepAlive", "ReturnError", "LoopError", "LoopBusy" }

local round = u32 "directory.round"
local hearsay = sequence(u16 "directory.silent_s", flags("directory", "holds_name"))

-- Only a node's directory can expand an abridged record, so its steps are shown as bytes.
local function with_abridged_forms(layouts)
  local steps = rest "abridged"
  for type = 1, 63 do
    if layouts[type] then layouts[128 + type] = { "Abridged" .. layouts[type][1], steps } end
  end
  return layouts
end

messages = records("message", with_abridged_forms {
  [0] = { "Padding", rest "padding" },
  [1] = { "Hello", u16 "hello.interval_ms", flags("hello", "multihomed", "leaf"), u8 "hello.factor", u16 "hello.emission",
    list("hello.neighbors", group("hello.neighbor", short_id "hello.id", heard, u16 "hello.power")),
    list("hello.opinions", group("hello.opinion", u8 "hello.cost", u8 "hello.trust")),
    appended(u8("hello.speed", speeds)), appended(x32 "hello.directory"), appended(x32 "hello.glossary") },
  [2] = { "AckWanted", u32 "ack_wanted.serial" },
  [3] = { "Ack", u16 "ack.counter", heard, appended(sequence(flags("ack", "queued"), u8("ack.egress", speeds))) },
  [4] = { "Goodbye" },
  [5] = { "SelfState", u32 "self_state.serial",
    list("self_state.friends", id "self_state.friend"),
    list("self_state.foes", id "self_state.foe"),
    list("self_state.relieved", id "self_state.relieved.id"),
    list("self_state.selfish", id "self_state.selfish.id"),
    flags("self_state", "enforcing"),
    optional(group("certificate", id "certificate.subject", key "certificate.authority", signature "certificate.signature")) },
  [6] = { "Manifest", list("manifest.packets", u32 "manifest.crc") },
  [7] = { "Missing", list("missing.packets", u32 "missing.crc") },
  [8] = { "News", round, list("news.present", short_id "news.id"), list("news.records", statement, hearsay),
    list("news.lists", short_id "link_list.node", u16 "link_list.serial", flags("link_list", "leaf"),
      list("link_list.links", short_id "link_list.id", u8 "link_list.cost", u8("link_list.speed", speeds))) },
  [9] = { "Compare", round, list("compare.buckets", x32 "compare.digest") },
  [10] = { "Inventory", round, list("inventory.nodes", id "inventory.id", u64 "inventory.seq", hearsay) },
  [11] = { "Want", list("want.nodes", id "want.id") },
  [16] = { "Request", statement, path, u64 "request.beyond", list("request.doubts", doubt), list("request.next", doubt),
    optional(group("bid", u32 "bid.weight", u32 "bid.energy_cost", list("bid.powers", short_id "bid.id", u16 "bid.power"))),
    performance },
  [17] = { "Reply", x32 "reply.token", flags("reply", "renew", "fork", "taken", "unasked"), u64 "reply.answers", statement, path, distance,
    list("reply.quotes", group("quote", key "quote.relay", u32 "quote.weight", any_tag)),
    optional(key "reply.manager"), performance },
  [18] = { "Fetch", route, path, u64 "fetch.beyond", statement, flags("fetch", "follow"), performance },
  [19] = { "Update", address "update.address", when(statement, path, distance, performance) },
  [20] = { "Broken", route, id "broken.next", flags("broken", "busy") },
  [32] = { "Query", chase, blob(rest "query.sealed") },
  [33] = { "Receipt", any_token, route, receipt_bitmap, any_tag },
  [34] = { "Inquiry", chase, x32 "question.flow", u16 "question.window_ms", x32 "question.salt",
    list("question.prints", group("print", x32 "print.id", u16 "print.shape", x32 "print.body")),
    appended(sequence(u16 "inquiry.allowance_ms", u8 "inquiry.depth")) },
  [35] = { "Report", any_token,
    list("report.chain", group("testimony", key "testimony.witness", sighting, u32 "testimony.count", u8 "testimony.grain",
      u8 "testimony.onward", flags("testimony", "unsure", "congested", "aside", "turned"), any_tag)),
    id "report.silent" },
  [48] = { "Found", id "found.finder", u64 "found.seq", list("found.weights", u32 "found.weight"), avoid },
  [64] = { "Signal", route, u8("signal.kind", signals), loop, key "signal.sender", u32 "signal.serial", path, avoid,
    optional(group("outline", list("outline.forward", id "outline.forward.id"), list("outline.return", id "outline.return.id"),
      flags("outline", "disjoint"))),
    any_tag },
  [80] = { "Multicast",
    blob(group_flow, u32 "multicast.number", flags("multicast", "flood", "survey"), u8 "multicast.recent", blob(wrapped_packet)),
    signature "multicast.signature", branch,
    list("multicast.children", short_id "multicast.child"), list("multicast.relays", short_id "multicast.relay") },
  [81] = { "Part", u16 "part.serial", u8 "part.index", u8 "part.count", blob(rest "part.bytes") },
  [82] = { "Interest", group_flow, branch },
}, true)

-- The content of data frames

local refusals = { [0] = "unspecified", "not_target", "forged", "wrong_bank", "bad_payment", "terms_changed", "unproven", "overflow", "bank_full", "ended" }
local ledger_source, delivered, ledger_nonce = id "ledger.source", u32 "ledger.delivered", x64 "ledger.nonce"
local ledger = union("ledger.kind", {
  { "Report", blob(consent), list("ledger.payments", u64 "ledger.payment"), delivered, coin },
  { "Ack", ledger_source, consent_id, u32 "ledger.settled" },
  { "Refusal", ledger_source, consent_id, delivered, u8("ledger.reason", refusals) },
  { "Query", ledger_nonce },
  { "Balance", ledger_nonce, i64 "ledger.amount" },
})

local session = x32 "session"
local handshake = sequence(key "handshake.ephemeral", rest "handshake.payload")

local content = records("content", {
  [4] = { "Progress", x64 "progress.stream", u32 "progress.next", u16 "progress.newly", rest "progress.beyond" },
  [5] = { "Coin", consent_id, coin },
  [6] = { "Consent", consent },
  [7] = { "Accepted", consent_id, flags("accepted", "known") },
  [8] = { "Datagram", u8 "ledger.version", ledger },
  [9] = { "PathChange", route, u8 "path_change.delivery", flags("path_change", "stalled", "blatant"), path },
  [10] = { "Proof", x64 "proof.epoch", u32 "proof.first" },
  [11] = { "Challenge", x64 "challenge.stream", x64 "challenge.epoch", u32 "challenge.age" },
  [12] = { "Unaccepted", address "unaccepted.prefix", u8 "unaccepted.prefix_length" },
  [13] = { "Encrypted", session, rest "encrypted.ciphertext" },
  [14] = { "Initiation", handshake },
  [15] = { "Response", short_id "handshake.answers", handshake },
  [16] = { "NoSession", session },
  [129] = { "Packet", wrapped_packet },
  [130] = { "Half", u8 "half.part", u16 "half.id", rest "half.bytes" },
  [131] = { "Sequence", u32 "sequence.number", u32 "sequence.floor" },
}, true)

-- Frames

local link_tag, counter, tag_count = tag "tag", u64 "counter", u8 "tags"

local function control(c, tree)
  counter(c, tree)
  local tags = tag_count(c, tree)
  within(c, tree, c.stop - c.at - 8 * tags, messages)
  for _ = 1, tags do link_tag(c, tree) end
end

local greeting_glossary = x32 "greeting.glossary"
local greeting_fields = sequence(
  key "greeting.key", block "greeting.nonce", block "greeting.echo", flags("greeting", "done", "default_prefixes", "has_glossary"),
  x32 "greeting.boot", u64 "greeting.broadcasts", u16 "greeting.mtu",
  function(c, tree) if c.flags % 8 >= 4 then greeting_glossary(c, tree) end end,
  appended(address "greeting.prefix", u8 "greeting.prefix4_length", address "greeting.prefix", u8 "greeting.prefix6_length"))

local function greeting(c, tree)
  table.insert(c.packet.summary, "Greeting")
  within(c, tree, c.stop - c.at - 8, greeting_fields)
  link_tag(c, tree)
end

local data_head = sequence(x64 "data.stream", u32 "data.number", id "data.origin", id "data.target")
local data_node, data_loop, seal = id "data.node", u64 "data.loop", block "data.seal"
local data_form = {
  define("bool", "data.segment", 8, nil, 0x80),
  define("bool", "data.return", 8, nil, 0x40),
  define("uint8", "data.nodes", base.DEC, nil, 0x3f),
}

local function data(c, tree)
  data_head(c, tree)
  local form = take(c, 1)
  for _, field in ipairs(data_form) do tree:add(field, form) end
  for _ = 1, form:uint() % 0x40 do data_node(c, tree) end
  if form:uint() >= 0x80 then data_loop(c, tree) end
  within(c, tree, c.stop - c.at - 16, content)
  seal(c, tree)
end

local version, length = u8 "version", u16 "length"
local kind, body = choice("kind", {
  { "Greeting", greeting },
  { "Unicast", control },
  { "Broadcast", control },
  { "Data", data },
  { "Watched", control },
})

local function frame(c, tree)
  if peek(c, 1) ~= 1 then return unreadable(c, tree, "A frame") end
  version(c, tree)
  local range = take(c, 1)
  tree:add(kind, range)
  within(c, tree, length(c, tree) - 4, function(inner) body(inner, tree, range:uint()) end)
end

meshd.fields = fields

local ip_versions = { [4] = Dissector.get("ip"), [6] = Dissector.get("ipv6") }

function meshd.dissector(tvb, pinfo, root)
  local tree, packet = root:add(meshd, tvb()), { summary = {} }
  local c = { tvb = tvb, at = 0, stop = tvb:len(), packet = packet }
  local ok, problem = pcall(frame, c, tree)
  if ok then
    tree:set_len(c.at) -- what follows is Ethernet's padding
  elseif problem == too_short then
    tree:add_proto_expert_info(malformed)
    table.insert(packet.summary, "[Malformed]")
  else
    error(problem)
  end
  pinfo.cols.protocol = "meshd"
  pinfo.cols.info = table.concat(packet.summary, ", ")
  local wrapped = packet.wrapped
  local ip = wrapped and wrapped:len() > 0 and ip_versions[wrapped:bitfield(0, 4)]
  if ip then
    ip:call(wrapped:tvb(), pinfo, root)
    pinfo.cols.protocol:prepend("meshd/")
  end
end

DissectorTable.get("ethertype"):add(0x88b5, meshd)
