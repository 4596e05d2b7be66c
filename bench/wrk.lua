-- Sends requests picked at random from a file, in which a NUL ends each one.
-- Given a count, it numbers the key of the one request itself: at random, or on from `first`.
-- Given a negative one, it moves each request's range to a new offset below that many bytes.

-- Made beforehand, since at 4 KiB wrk has hardly more time for a request than the server has.
local RING = 8192

function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  local texts = {}
  for text in file:read("*a"):gmatch("%Z+") do
    table.insert(texts, text)
  end
  file:close()
  local pause, count, first = tonumber(arguments[2]), tonumber(arguments[4]), tonumber(arguments[5])
  if pause > 0 then
    delay = function() return pause end
  end
  math.randomseed(tonumber(arguments[3]))
  if not count then
    next_request = ring_of(texts)
  elseif count < 0 then
    next_request = wandering(texts, -count)
  else
    next_request = numbered(texts[1], count, first)
  end
end

function request()
  return next_request()
end

function ring_of(texts)
  local ring, sent = {}, 0
  for place = 0, RING - 1 do
    local text = texts[math.random(#texts)]
    -- boto3 gives each call a new invocation id.
    local _, stop = text:find("invocation-id: ", 1, true)
    ring[place] = text:sub(1, stop) .. bit.tohex(place) .. text:sub(stop + 9)
  end
  return function()
    sent = sent + 1
    return ring[sent % RING]
  end
end

function numbered(text, count, first)
  local before, after = text:match("^(.-%-)0000000(.*)$")
  local sent = -2 -- wrk asks for one request that it never sends
  return function()
    sent = sent + 1
    local number = first and (first + sent) % count or math.random(count) - 1
    return string.format("%s%07d%s", before, number, after)
  end
end

function wandering(texts, size)
  local parts = {}
  for place, text in ipairs(texts) do
    local before, first, last, after = text:match("^(.-bytes=)(%d+)%-(%d+)(.*)$")
    parts[place] = { before, last - first, after }
  end
  return function()
    local before, length, after = unpack(parts[math.random(#parts)])
    local first = math.random(size - length) - 1
    return string.format("%s%d-%d%s", before, first, first + length, after)
  end
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '{"requests": %d, "bytes": %d, "microseconds": %d, "p99": %d, "errors": %d}\n',
    summary.requests, summary.bytes, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
