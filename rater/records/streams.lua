-- One partition's side of the export.
-- KEYS: the cdrs, journal, alerts and wallets streams; seen; export-checkpoint; export-marks; binding; accounts.
-- ARGV: the name of a function of `calls`, then its arguments.
--
-- An archive's place in a stream is the last-delivered id of its consumer group. That is stored inside the
-- stream, so it goes back with the stream when Redis is restored, fails over or is emptied. `binding.py` notices that.

local FIELDS = { 'cdr', 'entries', 'alert', 'note' }
local SEEN, CHECKPOINT, MARKS, BINDING, ACCOUNTS = unpack(KEYS, 5, 9)
local WALLET = string.sub(ACCOUNTS, 1, -2) .. ':'

local function split(id)
  local ms, n = string.match(id, '(%d+)-(%d+)')
  return tonumber(ms), tonumber(n)
end

local function before(a, b)
  local a_ms, a_n = split(a)
  local b_ms, b_n = split(b)
  return a_ms < b_ms or (a_ms == b_ms and a_n < b_n)
end

local function following(id)
  local ms, n = split(id)
  return string.format('%.0f-%.0f', ms, n + 1)
end

local function now_ms()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function as_map(list)
  local map = {}
  for i = 1, #list, 2 do map[list[i]] = list[i + 1] end
  return map
end

local function is_archive(group)
  return string.sub(group, 1, 14) == 'rater-archive-'
end

-- Each consumer group's last-delivered id.
local function places(stream)
  local found = {}
  if redis.call('EXISTS', stream) == 1 then
    for _, group in ipairs(redis.call('XINFO', 'GROUPS', stream)) do
      group = as_map(group)
      found[group['name']] = group['last-delivered-id']
    end
  end
  return found
end

-- No entry below this id is unread or unacknowledged by the group.
local function first_needed(stream, group, place)
  local pending = redis.call('XPENDING', stream, group)[2]
  return pending and before(pending, following(place)) and pending or following(place)
end

local function last_id(stream)
  local entry = redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
  return entry and entry[1] or '0-0'
end

local function digest(entry)
  return redis.sha1hex(table.concat(entry[2]))
end

-- If the entry is no longer the one that was read, Redis has gone back, and lower ids may be new entries.
local function is_ahead(stream, place, id, sum)
  if id == '' or not before(place, id) then return false end
  local entry = redis.call('XRANGE', stream, id, id)[1]
  return entry ~= nil and digest(entry) == sum
end

local function trim(stream, keep_ms)
  local groups, floor = places(stream), string.format('%.0f-0', now_ms() - keep_ms + 1)
  local archived = false
  for group, place in pairs(groups) do
    archived = archived or is_archive(group)
    local needed = first_needed(stream, group, place)
    if before(needed, floor) then floor = needed end
  end
  if archived then redis.call('XTRIM', stream, 'MINID', floor) end
end

-- A checkpoint says: whatever was charged before this time has a CDR up to this stream id. Once every archive
-- is past that id it becomes a mark, and when the mark is `seen_ms` old those ids leave `seen`.
local function forget_seen(seen_ms)
  local now = now_ms()
  local checkpoint = redis.call('HMGET', CHECKPOINT, 'ms', 'id')
  local checkpoint_ms = tonumber(checkpoint[1])
  if (checkpoint_ms and now < checkpoint_ms) or redis.call('ZCOUNT', MARKS, now + 1, '+inf') > 0 then
    -- The clock went back, so new ids may be scored below what the marks vouch for.
    redis.call('DEL', CHECKPOINT, MARKS)
    checkpoint_ms = nil
  end

  local ripe = redis.call('ZREVRANGEBYSCORE', MARKS, now - seen_ms, '-inf', 'LIMIT', 0, 1)[1]
  if ripe then
    redis.call('ZREMRANGEBYSCORE', SEEN, '-inf', '(' .. ripe)
    redis.call('ZREMRANGEBYSCORE', MARKS, '-inf', now - seen_ms)
  end

  if checkpoint_ms then
    local archived = false
    for group, place in pairs(places(KEYS[1])) do
      if is_archive(group) then
        if before(place, checkpoint[2]) then return end
        archived = true
      end
    end
    if not archived then return end
    redis.call('ZADD', MARKS, now, checkpoint[1])
    redis.call('DEL', CHECKPOINT)
  end
  local newest_mark = redis.call('ZRANGE', MARKS, -1, -1)[1] or '-inf'
  if redis.call('ZCOUNT', SEEN, newest_mark, now) > 0 then
    redis.call('HSET', CHECKPOINT, 'ms', string.format('%.0f', now), 'id', last_id(KEYS[1]))
  end
end

-- A full Redis lets a script add data only after it has made a write that adds none.
local function set_binding(...)
  redis.call('PERSIST', BINDING)
  redis.call('HSET', BINDING, ...)
end

local function raise_number(field, number)
  if tonumber(number) > tonumber(redis.call('HGET', BINDING, field) or -1) then set_binding(field, number) end
end

-- Its name and its lasting fields.
local function wallet(name)
  local all, kept = redis.call('HGETALL', WALLET .. name), { name }
  for i = 1, #all, 2 do
    local field = all[i]
    if string.sub(field, 1, 2) ~= 'h:' and field ~= 'version' and string.sub(field, 1, 4) ~= 'turn' then
      kept[#kept + 1] = field
      kept[#kept + 1] = all[i + 1]
    end
  end
  return kept
end

local function account_of(field, value)
  local record = cmsgpack.unpack(value)
  if field == 'cdr' then return record.account or '' end
  return field == 'entries' and record[1][1] or record[1]
end

local calls = {}

function calls.wallets(...)
  local reply = {}
  for i, name in ipairs({ ... }) do reply[i] = wallet(name) end
  return reply
end

function calls.accounts()
  return redis.call('SMEMBERS', ACCOUNTS)
end

-- Those that are kept for ever. Counted from the end, so that none is missed while others come and go.
function calls.references(skip, limit)
  local last = math.min(skip + limit, redis.call('ZCOUNT', SEEN, '+inf', '+inf'))
  return last > tonumber(skip) and redis.call('ZRANGE', SEEN, -last, -skip - 1) or {}
end

function calls.unread_journal(group, after, limit)
  local from = after ~= '' and after or places(KEYS[2])[group] or '0-0'
  return redis.call('XRANGE', KEYS[2], following(from), '+', 'COUNT', limit)
end

-- The binding; the archives that read the streams; whether anything was ever stored here; and any account.
function calls.side()
  local readers, used = {}, redis.call('EXISTS', ACCOUNTS) == 1
  for group, place in pairs(places(KEYS[1])) do
    if is_archive(group) then readers[#readers + 1], used = group, used or place ~= '0-0' end
  end
  return { redis.call('HGETALL', BINDING), readers, (used or last_id(KEYS[1]) ~= '0-0') and 1 or 0,
           redis.call('EXISTS', ACCOUNTS) }
end

function calls.forget(group)
  for i = 1, #FIELDS do
    if places(KEYS[i])[group] then redis.call('XGROUP', 'DESTROY', KEYS[i], group) end
  end
  redis.call('HDEL', BINDING, 'read:' .. group, 'confirmed:' .. group)
end

-- Gives the store's identity, which is the one offered if it had none.
function calls.join(identity, group, position, alone)
  if alone == '1' then
    local others = places(KEYS[1])
    for field in pairs(as_map(redis.call('HGETALL', BINDING))) do
      if string.sub(field, 1, 5) == 'read:' then others[string.sub(field, 6)] = true end
    end
    for other in pairs(others) do
      if other ~= group and is_archive(other) then calls.forget(other) end
    end
  end
  identity = redis.call('HGET', BINDING, 'store') or identity
  set_binding('store', identity)
  raise_number('read:' .. group, position)
  return identity
end

function calls.reopen(identity, group, position)
  set_binding('store', identity, 'read:' .. group, position, 'confirmed:' .. group, position)
end

-- For an archive that has gone back: it reads again whatever the streams still hold.
function calls.rewind(group, position)
  for i = 1, #FIELDS do
    if places(KEYS[i])[group] then redis.call('XGROUP', 'SETID', KEYS[i], group, '0') end
  end
  set_binding('confirmed:' .. group, position)
end

-- Both take an id and a digest for each stream: the last entry that the exporter has read, or ''.

-- Gives nothing unless the store has this identity and has reached this position. Otherwise the position of
-- this read, the confirmed one, and for each stream: the next values, the id and digest of the last entry read
-- so far, and the stream's last id. A closing read adds the wallets that those values concern.
function calls.read(group, limit, identity, position, closing, ...)
  local store, reached, confirmed = unpack(redis.call('HMGET', BINDING, 'store', 'read:' .. group, 'confirmed:' .. group))
  if store ~= identity or not reached or tonumber(reached) < tonumber(position) then return {} end
  local read, reply, wallets, met, moves = { ... }, {}, {}, {}, closing == '1'
  for i, field in ipairs(FIELDS) do
    local place, id, sum = places(KEYS[i])[group], read[2 * i - 1], read[2 * i]
    if not place then
      redis.call('PERSIST', BINDING)
      redis.call('XGROUP', 'CREATE', KEYS[i], group, '0', 'MKSTREAM')
      place = '0-0'
    end
    if is_ahead(KEYS[i], place, id, sum) then place = id else id, sum = '', '' end
    local entries, values = redis.call('XRANGE', KEYS[i], following(place), '+', 'COUNT', limit), {}
    for n, entry in ipairs(entries) do
      local fields = entry[2]
      values[n] = fields[1] == field and fields[2] or as_map(fields)[field] or table.concat(fields, ' ')
      if fields[3] == 'change' then values[n] = fields[4] end
      if closing == '1' and field ~= 'alert' then
        local readable, name = pcall(account_of, field, values[n])
        if readable and type(name) == 'string' and not met[name] then
          met[name], wallets[#wallets + 1] = true, wallet(name)
        end
      end
    end
    if #entries > 0 then id, sum, moves = entries[#entries][1], digest(entries[#entries]), true end
    reply[i] = { values, id, sum, last_id(KEYS[i]) }
  end
  if moves then
    reached = reached + 1
    set_binding('read:' .. group, string.format('%.0f', reached))
  end
  return { tonumber(reached), tonumber(confirmed or 0), reply, wallets }
end

-- What was read is in the archive.
function calls.confirm(group, position, ...)
  local read = { ... }
  if tonumber(redis.call('HGET', BINDING, 'read:' .. group) or -1) < tonumber(position) then return end
  raise_number('confirmed:' .. group, position)
  for i = 1, #FIELDS do
    local place, id = places(KEYS[i])[group], read[2 * i - 1]
    if place and is_ahead(KEYS[i], place, id, read[2 * i]) then
      redis.call('XGROUP', 'SETID', KEYS[i], group, id)
    end
  end
end

function calls.tidy(keep_ms, seen_ms)
  for i = 1, #FIELDS do trim(KEYS[i], tonumber(keep_ms)) end
  forget_seen(tonumber(seen_ms))
end

-- Pairs of a group and the age in ms of the oldest entry it needs. A stream that no archive reads yet gives ''.
function calls.backlog()
  local reply, now = {}, now_ms()
  local function report(stream, group, from)
    local entry = redis.call('XRANGE', stream, from, '+', 'COUNT', 1)[1]
    table.insert(reply, { group, entry and math.max(1, now - split(entry[1])) or 0 })
  end
  for i = 1, #FIELDS do
    local archived = false
    for group, place in pairs(places(KEYS[i])) do
      archived = archived or is_archive(group)
      report(KEYS[i], group, first_needed(KEYS[i], group, place))
    end
    if not archived then report(KEYS[i], '', '-') end
  end
  return reply
end

return calls[ARGV[1]](unpack(ARGV, 2))
