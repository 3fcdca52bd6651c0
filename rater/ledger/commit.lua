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
local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local TURN_MS, CHUNK = 500, 2000

-- unpack() cannot take more than a few thousand values.
local function in_chunks(command, key, values, on_reply)
  for first = 1, #values, CHUNK do
    local reply = redis.call(command, key, unpack(values, first, math.min(first + CHUNK - 1, #values)))
    if on_reply then on_reply(first, reply) end
  end
end

local function commit(key, name, version, next_version, claim, unseen, write, erase, marks, kept_marks,
                      new_cdrs, entries, new_alerts, reconfigured, has_reservations, history, copy_note)
  local stored, turn, turn_ends = unpack(redis.call('HMGET', key, 'version', 'turn', 'turn_ends'))
  -- A wallet that is as we left it proves the store, so a call's steps do not ask.
  if stored ~= version and identity ~= '' and redis.call('HGET', binding, 'store') ~= identity then return 2 end
  if turn and turn ~= me and math.abs(turn_ends - now_ms) <= TURN_MS and tonumber(turn_ends) > now_ms then
    return 1
  end

  local repeats = {}
  in_chunks('ZMSCORE', seen, unseen, function(first, scores)
    for i, score in ipairs(scores) do
      if score then repeats[#repeats + 1] = unseen[first + i - 1] end
    end
  end)
  if (stored or '') ~= version or #repeats > 0 then
    -- Without turns, a process that keeps one account busy would starve all others.
    if claim and stored then redis.call('HSET', key, 'turn', me, 'turn_ends', now_ms + TURN_MS) end
    return {repeats, redis.call('HGETALL', key)}
  end

  if turn then redis.call('HDEL', key, 'turn', 'turn_ends') end
  if next_version == version then return 0 end

  in_chunks('HSET', key, write)
  in_chunks('HDEL', key, erase)
  for _, id in ipairs(marks) do redis.call('ZADD', seen, now_ms, id) end
  for _, id in ipairs(kept_marks) do redis.call('ZADD', seen, '+inf', id) end
  for _, cdr in ipairs(new_cdrs) do redis.call('XADD', cdrs, '*', 'cdr', cdr) end
  if entries ~= '' then redis.call('XADD', journal, '*', 'entries', entries) end
  -- With an empty list of entries, for readers that know only that field.
  for _, change in ipairs(history) do redis.call('XADD', journal, '*', 'entries', '\144', 'change', change) end
  for _, alert in ipairs(new_alerts) do redis.call('XADD', alerts, '*', 'alert', alert) end
  if copy_note ~= '' then redis.call('XADD', wallets, '*', 'note', copy_note) end
  if reconfigured then
    redis.call('SADD', accounts, name)
    redis.call('XADD', changes, 'MAXLEN', '~', 10000, '*', 'account', name)
  end
  redis.call(has_reservations and 'SADD' or 'SREM', open, name)
  return 0
end

local replies = {}
for i, step in ipairs(steps) do replies[i] = commit(KEYS[9 + i], unpack(step)) end
return replies
