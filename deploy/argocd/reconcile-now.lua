-- Asks for a check now, hidden values included.

local os = require("os")

---@type {metadata: table}
local object = obj

object.metadata.annotations = object.metadata.annotations or {}
object.metadata.annotations["glhook.dev/reconcile-requested-at"] = os.date("!%Y-%m-%dT%XZ")
return object
