-- Commits what Python decided for some accounts of one partition, each wholly or not at all.
-- It does no arithmetic on money: Lua's numbers are doubles, so amounts pass through as text.
--
-- The reply for each account is one of:
--   0                    committed
--   1                    another process has the turn; try again shortly
--   2                    this is not the store that the process is bound to
--   {seen ids, fields}   decided on stale facts; these are the current ones

local seen, cdrs, journal, alerts, changes, accounts, open, wallets, binding = unpack(KEYS, 1, 9)
local me, identity, steps = cmsgpack.unpack(ARGV[1])
local call, TURN_MS, CHUNK = redis.call, 500, 2000
local time = call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local now_text = string.format('%d', now_ms)

-- unpack() cannot take more than a few thousand values.
local function in_chunks(command, key, values, on_reply)
  for first = 1, #values, CHUNK do
    local reply = call(command, key, unpack(values, first, math.min(first + CHUNK - 1, #values)))
    if on_reply then on_reply(first, reply) end
  end
end

-- All accounts share one command to look ids up.
local asked, is_marked = {}, {}
for _, step in ipairs(steps) do
  if step[4] then
    for _, id in ipairs(step[4]) do asked[#asked + 1] = id end
  end
end
in_chunks('ZMSCORE', seen, asked, function(first, scores)
  for i, score in ipairs(scores) do
    if score then is_marked[asked[first + i - 1]] = true end
  end
end)

local function record(name, marks, new_cdrs, entries, new_alerts, history, copy_note, reconfigured)
  for id, forever in pairs(marks) do
    is_marked[id] = true
    call('ZADD', seen, forever and '+inf' or now_text, id)
  end
  for _, cdr in ipairs(new_cdrs) do call('XADD', cdrs, '*', 'cdr', cdr) end
  if entries then call('XADD', journal, '*', 'entries', entries) end
  if not new_alerts then return end
  -- With an empty list of entries, for readers that know only that field.
  for _, change in ipairs(history) do call('XADD', journal, '*', 'entries', '\144', 'change', change) end
  for _, alert in ipairs(new_alerts) do call('XADD', alerts, '*', 'alert', alert) end
  if copy_note then call('XADD', wallets, '*', 'note', copy_note) end
  if reconfigured then
    call('SADD', accounts, name)
    call('XADD', changes, 'MAXLEN', '~', 10000, '*', 'account', name)
  end
end

local function commit(key, name, version, claim, unseen, write, erase, open_command, marks, ...)
  local stored, turn, turn_ends = unpack(call('HMGET', key, 'version', 'turn', 'turn_ends'))
  -- A wallet that is as we left it proves the store, so a call's steps do not ask.
  if stored ~= version and identity ~= '' and call('HGET', binding, 'store') ~= identity then return 2 end
  if turn and turn ~= me and math.abs(turn_ends - now_ms) <= TURN_MS and tonumber(turn_ends) > now_ms then
    return 1
  end

  local repeats
  for i = 1, unseen and #unseen or 0 do
    if is_marked[unseen[i]] then
      repeats = repeats or {}
      repeats[#repeats + 1] = unseen[i]
    end
  end
  if (stored or '') ~= version or repeats then
    -- Without turns, a process that keeps one account busy would starve all others.
    if claim and stored then call('HSET', key, 'turn', me, 'turn_ends', now_ms + TURN_MS) end
    return {repeats or {}, call('HGETALL', key)}
  end

  if turn then call('HDEL', key, 'turn', 'turn_ends') end
  if write then in_chunks('HSET', key, write) end
  if erase then in_chunks('HDEL', key, erase) end
  if open_command then call(open_command, open, name) end
  if marks then record(name, marks, ...) end
  return 0
end

local replies = {}
for i, step in ipairs(steps) do replies[i] = commit(KEYS[9 + i], unpack(step)) end
return replies
