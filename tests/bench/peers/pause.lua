-- Has each of wrk's connections pause at random between requests. Usage: wrk ... -- MEAN_MILLISECONDS
local mean

function init(args)
    mean = tonumber(args[1])
end

function delay()
    return math.floor(math.random() * 2 * mean)
end
