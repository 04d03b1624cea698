-- `trust` is required, so that a misspelt key cannot make the nodes trust everybody.
need_string_array_match({'cache_user', 'trust'}, '^ed25519:' .. ('%x'):rep(64) .. '$')
need_string_array_match({'cache_user', 'server'}, '^[%x:.]+$', false)

need_table({'cache_user'}, function(path)
	local key = path[#path]
	need(path, function() return key == 'trust' or key == 'server' end, true,
		"be left out: cache_user has only 'trust' and 'server'")
end)
