-- Sends requests picked at random from a file, in which a NUL ends each one.
local heads, tails, sent = {}, {}, 0

function init(arguments)
  local file = assert(io.open(arguments[1], "rb"))
  for text in file:read("*a"):gmatch("%Z+") do
    local head, tail = text:match("^(.*invocation%-id: )%x+(.*)$")
    table.insert(heads, head)
    table.insert(tails, tail)
  end
  file:close()
  local pause = tonumber(arguments[2])
  if pause > 0 then
    delay = function() return pause end
  end
end

-- boto3 gives each call a new invocation id, so no server may see the same bytes twice.
function request()
  local pick = math.random(#heads)
  sent = sent + 1
  return heads[pick] .. bit.tohex(sent) .. tails[pick]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '{"requests": %d, "bytes": %d, "microseconds": %d, "p99": %d, "errors": %d}\n',
    summary.requests, summary.bytes, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
