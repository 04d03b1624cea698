-- Stands in for Gluon's modules `gluon.site` and `simple-uci`, and runs the script that is named.
-- /tmp/site.conf has the site's settings.

local file = assert(io.open('/tmp/site.conf'))
local settings = assert(loadstring('return {' .. file:read('*a') .. '}'))()

---@param value any
---@return table # Any key of it can be taken, and a call gives the value.
local function node(value)
	return setmetatable({}, {
		__index = function(_, key) return node(value and value[key]) end,
		__call = function() return value end,
	})
end
package.loaded['gluon.site'] = node(settings)

local cursor = {}

---@param config string
---@param name string # It must be the last section, if it is there.
function cursor:delete(config, name)
	os.execute(("sed -i \"/^config .* '%s'/,\\$d\" /etc/config/%s"):format(name, config))
end

---@param config string
---@param kind string
---@param name string
---@param values table<string, string|string[]>
---@return string
function cursor:section(config, kind, name, values)
	local out = assert(io.open('/etc/config/' .. config, 'a'))
	out:write(("config %s '%s'\n"):format(kind, name))
	for key, value in pairs(values) do
		local is_list = type(value) == 'table'
		for _, word in ipairs(is_list and value or {value}) do
			out:write(("\t%s %s '%s'\n"):format(is_list and 'list' or 'option', key, word))
		end
	end
	out:close()
	return name
end

function cursor:save() end

package.loaded['simple-uci'] = {cursor = function() return cursor end}
dofile(arg[1])
