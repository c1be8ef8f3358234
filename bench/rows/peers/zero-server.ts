// Zero's server for the orders.
import { serveZero } from "./zero-cache.ts";
import { queries, schema } from "./zero-schema.ts";

serveZero(schema, (shop) => queries.ofShop.fn({ args: shop, ctx: undefined }));
