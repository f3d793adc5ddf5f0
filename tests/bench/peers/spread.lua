-- Has wrk ask for /FOLDER/N, with N below COUNT: at random, or in turn from FIRST.
-- Usage: wrk ... -- FOLDER COUNT [FIRST]
local before, after, count, turn

function init(args)
    before, after = wrk.format("GET", "/" .. args[1] .. "/@"):match("(.*)@(.*)")
    count, turn = tonumber(args[2]), tonumber(args[3])
    math.randomseed(os.time())
end

function request()
    turn = turn and turn + 1
    return before .. (turn or math.random(count)) % count .. after
end
