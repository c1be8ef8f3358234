// Keeps Node 20 from warning of a leak when over ten requests wait on one connection's signal.
import { setMaxListeners } from "node:events";
import type { Driver } from "../core/driver.ts";

export const uncapped = <Given extends Driver>(driver: Given): Given => ({
  ...driver,
  connect(sink, context) {
    setMaxListeners(Infinity, context.signal);
    return driver.connect(sink, context);
  },
});
