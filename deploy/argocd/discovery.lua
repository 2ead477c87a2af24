-- Offers the action on every object that is not suspended.

---@type {spec: table?}
local object = obj

return { ["reconcile-now"] = { disabled = (object.spec or {}).suspend == true } }
