-- Sends requests picked at random from a file, in which a NUL ends each one.
-- Given a count, it numbers the key of the one request itself: at random, or on from `first`.
local heads, tails, sent = {}, {}, 0
local count, first

function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  for text in file:read("*a"):gmatch("%Z+") do
    local head, tail = text:match("^(.*invocation%-id: )%x+(.*)$")
    table.insert(heads, head)
    table.insert(tails, tail)
  end
  file:close()
  local pause = tonumber(arguments[2])
  math.randomseed(tonumber(arguments[3]))
  count, first = tonumber(arguments[4]), tonumber(arguments[5])
  if count then
    heads[1] = heads[1]:gsub("%%", "%%%%"):gsub("%-0000000", "-%%07d", 1)
  end
  if pause > 0 then
    delay = function() return pause end
  end
end

-- boto3 gives each call a new invocation id, so no server may see the same bytes twice.
function request()
  local pick = math.random(#heads)
  sent = sent + 1
  local head = heads[pick]
  if count then
    -- wrk asks for one request that it never sends.
    head = head:format(first and (first + sent - 2) % count or math.random(count) - 1)
  end
  return head .. bit.tohex(sent) .. tails[pick]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '{"requests": %d, "bytes": %d, "microseconds": %d, "p99": %d, "errors": %d}\n',
    summary.requests, summary.bytes, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
