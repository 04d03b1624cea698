-- A Wireshark dissector for the mesh cache, as docs/internals/protocol.md specifies it.
--   wireshark -X lua_script:mesh-cache.lua      or copy it to ~/.local/lib/wireshark/plugins/

local PORT, MAGIC, VERSION, FIXED = 7222, 0xca, 1, 112

local proto = Proto("meshcache", "Mesh cache")

---@type table<integer, string>
local KINDS = {
  "Request", "Frame", "Offer", "Redirection error", "Notice", "Search", "Index", "Hello", "Server",
}
---@type table<integer, string>
local RECORDS = { "Pull", "Start", "Data", "End", "Refused", "Keep-alive", "Piece", "Contention", "Recipe" }
---@type table<integer, string>
local NEWS = { "Wait", "Refused", "Gone", "Location" }
---@type table<integer, string>
local REFUSALS = { "Not held", "Not shareable", "Forbidden", "Origin failed", "Busy", "Unreachable" }
---@type table<integer, string>
local STOCK = { "Query", "Report", "Assignment", "Hosts", "Bulletin" }
local PROBES = { "Question", "Answer", "Echo" }
---@type table<integer, string>
local ECHO_RESULTS = { [0] = "Untested", "Sent", "No route", "Shared", "Not allowed" }
---@type [string, integer][]
local FLAGS = {
  { "redirected", 0x1 }, { "no_intercept", 0x2 }, { "reload", 0x4 }, { "offer_only", 0x8 },
  { "no_detours", 0x10 }, { "relay", 0x20 }, { "stale_ok", 0x40 }, { "from_server", 0x100 },
  { "from_kernel", 0x200 }, { "found", 0x400 }, { "pieces", 0x80 }, { "recipes", 0x800 },
}

---@type table<string, ProtoField>
local fields = {}

---Declares the fields `names`, which are split at spaces.
---@param kind string a constructor of ProtoField
---@param names string
---@param ... any its further arguments
local function declare(kind, names, ...)
  for name in names:gmatch("%S+") do
    local label = name:gsub("_", " "):gsub("^%l", string.upper)
    fields[name] = ProtoField[kind]("meshcache." .. name, label, ...)
  end
end

declare("uint8", "kind", base.DEC, KINDS)
declare("uint8", "record", base.DEC, RECORDS)
declare("uint8", "news", base.DEC, NEWS)
declare("uint8", "refusal", base.DEC, REFUSALS)
declare("uint8", "probe", base.DEC, PROBES)
declare("uint8", "stock", base.DEC, STOCK)
declare("uint8", "uplink", base.DEC, { [0] = "unknown", "up", "down" })
declare("uint8", "echo_result", base.DEC, ECHO_RESULTS)
declare("uint8", "hops attempt distance radius score entry_hops primary_hops relays serial")
declare("uint8", "frames kept zone_flags start_flags wanted run_flags pull_flags probe_flags signature_kind", base.HEX)
declare("uint16", "port sequence status valid_seconds")
declare("uint16", "flags", base.HEX)
declare("uint32", "tag token run", base.HEX)
declare("uint32", "report lifetime progress segment piece first_piece until_piece")
declare("uint64", "held planned", base.HEX)
declare("uint64", "length body_length offset")
declare("int64", "remaining_ns")
declare("bytes", "id version payload cached evicted asked lives digest have signature body_hash extent response")
declare("bytes", "merkle_path")
declare("string", "key host fields validator")
declare("string", "requester server holder redirector primary entry subject origin address also through receiver")
for _, flag in ipairs(FLAGS) do declare("bool", flag[1], 16, nil, flag[2]) end
proto.fields = fields

---Adds a 16-byte address unless it is all zero, and returns its tree item.
---@param tree TreeItem
---@param name string
---@param range TvbRange
---@return TreeItem
local function address(tree, name, range)
  local hex = range:bytes():tohex(true)
  if hex == ("0"):rep(32) then return tree end
  local mapped = hex:sub(1, 24) == ("0"):rep(20) .. "ffff"
  return tree:add(fields[name], range, tostring(mapped and range(12, 4):ipv4() or range:ipv6()))
end

---Adds fields that lie one after another, and returns the offset after them.
---@param tree TreeItem
---@param tvb Tvb
---@param at integer
---@param layout string words of `name:bytes`; `name@` is an address, and `_` is skipped
---@return integer
local function walk(tree, tvb, at, layout)
  for name, mark, bytes in layout:gmatch("([%l_]+)([:@])(%d*)") do
    local len = tonumber(bytes) or 16
    if mark == "@" then
      address(tree, name, tvb(at, len))
    elseif name == "flags" then
      local set = tree:add(fields.flags, tvb(at, len))
      for _, flag in ipairs(FLAGS) do set:add(fields[flag[1]], tvb(at, len)) end
    elseif name ~= "_" and len > 0 then
      tree:add(fields[name], tvb(at, len))
    end
    at = at + len
  end
  return at
end

---Adds a run of pieces, and returns the offset after it and its summary.
---@param tree TreeItem
---@param tvb Tvb
---@param at integer
---@return integer, string
local function run(tree, tvb, at)
  local known, validator = tvb(at + 10, 8):uint64() ~= UInt64.max(), tvb(at + 18, 1):uint()
  local generation = validator > 0 and "validator:" .. validator or "response:16"
  local layout = "segment:4 wanted:1 run_flags:1 until_piece:4 " .. (known and "body_length" or "_") .. ":8 _:1 "
  local key_at = walk(tree, tvb, at, layout .. generation) + 2
  local key_len = tvb(key_at - 2, 2):uint()
  local url = key_len > 0 and tvb(key_at, key_len):string():match("[^\n]*") or ""
  return walk(tree, tvb, key_at, "key:" .. key_len), ("%s segment %d"):format(url, tvb(at, 4):uint())
end

---The key and the Cache_List that end a request or an offer.
---@param tree TreeItem
---@param tvb Tvb
---@return string
local function tail(tree, tvb)
  local key_len = tvb(108, 2):uint()
  local summary = ""
  if key_len > 1 and tvb(FIXED, 1):uint() == 0 then
    summary = select(2, run(tree, tvb, FIXED + 1))
  elseif key_len > 0 then
    walk(tree, tvb, FIXED, "key:" .. key_len)
    summary = tvb(FIXED, key_len):string():match("[^\n]*")
  end
  for position = 0, tvb(110, 1):uint() - 1 do
    local at = FIXED + math.ceil(key_len / 4) * 4 + 20 * position
    walk(address(tree, "entry", tvb(at, 16)), tvb, at + 16, "entry_hops:1 score:1")
  end
  return summary
end

local HEADER = "flags:2 _:2 tag:4 port:2 frames:1 kept:1 id:16 requester@ "
local REPLY = HEADER .. "holder@ primary@ remaining_ns:8 version:8 length:8 "
  .. "primary_hops:1 attempt:1 _:5 distance:1"
local ZONE = "origin@ sequence:2 radius:1 zone_flags:1 "

---@alias Body fun(tree: TreeItem, tvb: Tvb): string?

---@type Body
local function request(tree, tvb)
  walk(tree, tvb, 4, HEADER .. "server@ holder@ redirector@ first_piece:4 until_piece:4 _:7 attempt:1")
  return tail(tree, tvb)
end

---By kind. Each returns what to add to the summary.
---@type Body[]
local BODIES = {
  request,
  function(tree, tvb)
    walk(tree, tvb, 4, REPLY .. " payload:" .. tvb:len() - FIXED)
    local number = math.floor(math.log(math.max(tvb(14, 1):uint(), 1)) / math.log(2) + 1.5)
    return ("%d of %d"):format(number, math.ceil(tvb(96, 8):uint64():tonumber() / 1120))
  end,
  function(tree, tvb)
    walk(tree, tvb, 4, REPLY)
    return tail(tree, tvb)
  end,
  request,
  function(tree, tvb)
    walk(tree, tvb, 4, HEADER .. "subject@ news:1 " .. (tvb(64, 1):uint() == 2 and "refusal:1" or ""))
    return NEWS[tvb(64, 1):uint()]
  end,
  function(tree, tvb)
    walk(tree, tvb, 4, HEADER .. "server@ evicted:4 radius:1 attempt:1")
  end,
  function(tree, tvb)
    local cached, evicted = tvb(24, 2):uint(), tvb(26, 2):uint()
    local items = ("cached:4 "):rep(cached) .. ("evicted:4 "):rep(evicted)
    local at = walk(tree, tvb, 4, ZONE .. "_:4 " .. items)
    if tvb(23, 1):bitfield(6) == 1 then
      at = walk(tree, tvb, at, "serial:1 lives:" .. cached)
      walk(tree, tvb, at + 1, ("asked:4 "):rep(tvb(at, 1):uint()))
    end
    if tvb(23, 1):bitfield(5) == 1 then
      walk(tree, tvb, at + 1, ("extent:16 held:8 planned:8 "):rep(tvb(at, 1):uint()))
      return "holdings"
    end
    if tvb(23, 1):bitfield(4) == 1 then
      local addresses = ("address@ echo_result:1 "):rep(tvb(at + 6, 1):uint())
      walk(tree, tvb, at, "probe:1 probe_flags:1 token:4 _:1 " .. addresses)
      return "probe: " .. (PROBES[tvb(at, 1):uint()] or "unknown")
    end
    if tvb(23, 1):bitfield(3) == 1 then
      local kind = tvb(at, 1):uint()
      walk(tree, tvb, at, "stock:1 _:1 " .. (({ "token:4 id:16", "token:4 hops:1", "", "token:4" })[kind] or ""))
      return "stock: " .. (STOCK[kind] or "unknown")
    end
    if tvb(23, 1):bitfield(2) == 1 then
      walk(tree, tvb, at, "server@")
      return "warning"
    end
    return ("+%d -%d"):format(cached, evicted)
  end,
  function(tree, tvb)
    walk(tree, tvb, 4, ZONE .. "_:1 " .. ("address@ "):rep(tvb(24, 1):uint()))
  end,
  function(tree, tvb)
    local at = walk(tree, tvb, 4, ZONE .. "also@ valid_seconds:2 _:1")
    for _ = 1, tvb(at - 1, 1):uint() do
      at = walk(tree, tvb, at + 1, "host:" .. tvb(at, 1):uint())
    end
    if tvb(23, 1):bitfield(6) == 1 then
      walk(tree, tvb, at, "uplink:1 run:4 report:4 _:1 " .. ("signature:64"):rep(tvb(at + 9, 1):uint()))
    end
  end,
}

---@param pinfo Pinfo
---@param name string
---@param detail string?
local function summarise(pinfo, name, detail)
  pinfo.cols.protocol = "MeshCache"
  pinfo.cols.info = name .. " " .. (detail or "")
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
local function datagram(tvb, pinfo, root)
  if tvb:len() < 4 or tvb(0, 1):uint() ~= MAGIC or tvb(1, 1):uint() ~= VERSION then return 0 end
  local tree, kind = root:add(proto, tvb()), tvb(2, 1):uint()
  walk(tree, tvb, 2, "kind:1 hops:1")
  summarise(pinfo, KINDS[kind] or "Unknown", BODIES[kind] and BODIES[kind](tree, tvb))
  return tvb:len()
end

---Adds an item's seal, and returns the offset after it.
---@param tree TreeItem
---@param tvb Tvb
---@param at integer
---@return integer
local function seal(tree, tvb, at)
  local signed = tvb(at + 32, 1):uint() ~= 0
  return walk(tree, tvb, at, "digest:32 signature_kind:1 signature:" .. (signed and 64 or 0))
end

---@param tvb Tvb one whole record
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
local function record(tvb, pinfo, root)
  local tree, kind = root:add(proto, tvb()), tvb(0, 1):uint()
  walk(tree, tvb, 0, "record:1")
  if RECORDS[kind] == "Pull" then
    local chain, key = ("through@ "):rep(tvb(73, 1):uint()), "key:" .. tvb(74, 2):uint()
    local at = walk(tree, tvb, 6, "flags:2 id:16 version:8 offset:8 have:32 relays:1 _:3 " .. chain .. key)
    if tvb(7, 1):bitfield(0) == 1 then
      at = run(tree, tvb, at)
      walk(tree, tvb, at + 1, ("receiver@ planned:8 "):rep(tvb(at, 1):uint()) .. "pull_flags:1")
    end
  elseif RECORDS[kind] == "Start" then
    local known = tvb(12, 8):uint64() ~= UInt64.max()
    local at = walk(tree, tvb, 4, "remaining_ns:8 " .. (known and "body_length" or "_") .. ":8 start_flags:1")
    if tvb(20, 1):bitfield(6) == 1 then
      at = walk(tree, tvb, seal(tree, tvb, at), "body_hash:32")
    end
    local key, head = tvb(at + 6, 2):uint(), tvb(at + 8, 2):uint()
    walk(tree, tvb, at, ("lifetime:4 status:2 _:4 key:%d fields:%d"):format(key, head))
  elseif RECORDS[kind] == "End" then
    local at = seal(tree, tvb, 4)
    walk(tree, tvb, at, at < tvb:len() and "merkle_path:96" or "")
  else
    local layouts = {
      Data = "payload:" .. tvb:len() - 4, Refused = "refusal:1", ["Keep-alive"] = "progress:4", Piece = "piece:4",
    }
    walk(tree, tvb, 4, layouts[RECORDS[kind]] or "")
  end
  summarise(pinfo, RECORDS[kind] or "Unknown")
  return tvb:len()
end

---@param tvb Tvb
---@param _ Pinfo
---@param at integer
---@return integer
local function record_length(tvb, _, at)
  return 4 + tvb(at + 1, 3):uint()
end

local TCP = 2

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function proto.dissector(tvb, pinfo, root)
  if pinfo.port_type ~= TCP then return datagram(tvb, pinfo, root) end
  dissect_tcp_pdus(tvb, root, 4, record_length, record)
  return tvb:len()
end

DissectorTable.get("udp.port"):add(PORT, proto)
DissectorTable.get("tcp.port"):add(PORT, proto)
