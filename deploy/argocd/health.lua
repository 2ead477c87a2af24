-- Argo CD's health check for every glhook kind. It needs no string library.

---@alias Condition {type: string, status: string, reason: string, message: string}

---@type {metadata: {generation: integer}, status: {observedGeneration: integer?, conditions: Condition[]?}?}
local object = obj

---@param status "Healthy"|"Progressing"|"Degraded"|"Suspended"
---@param condition Condition
---@return {status: string, message: string}
local function verdict(status, condition)
  return { status = status, message = condition.reason .. ": " .. condition.message }
end

local status = object.status or {}
---@type table<string, Condition?>
local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end

if status.observedGeneration == object.metadata.generation then
  if conditions.Suspended then
    return verdict("Suspended", conditions.Suspended)
  end
  local ready, delivering = conditions.Ready, conditions.Delivering
  local is_failing = delivering ~= nil and delivering.status == "False"
  -- A failed test or canary is tried again, but a sync should learn of it at once.
  if ready and (conditions.Stalled or ready.reason == "TestFailed" or ready.reason == "CanariesFailing") then
    return verdict("Degraded", ready)
  end
  -- A Set that only waits for some of its hooks is judged by the trouble that others have.
  if ready and ready.status ~= "True" and not (ready.reason == "ChildrenNotReady" and is_failing) then
    return verdict("Progressing", ready)
  end
  if delivering and is_failing then
    return verdict("Degraded", delivering)
  end
  if ready then
    return verdict("Healthy", ready)
  end
end
return { status = "Progressing", message = "waiting for glhook to see this generation" }
