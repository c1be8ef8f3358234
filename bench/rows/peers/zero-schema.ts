// The table and the query as Zero's clients and its query endpoint both know them.
import {
  createBuilder,
  createSchema,
  defineQueriesWithType,
  defineQueryWithType,
  number,
  string,
  table,
} from "@rocicorp/zero";

const orders = table("orders")
  .columns({
    id: number(),
    shop: number(),
    item: string(),
    status: string(),
    total: number(),
    version: number(),
  })
  .primaryKey("id");

export const schema = createSchema({ tables: [orders] });
const builder = createBuilder(schema);

const defineQuery = defineQueryWithType<typeof schema>();

export const queries = defineQueriesWithType<typeof schema>()({
  ofShop: defineQuery(({ args: shop }: { args: number }) =>
    builder.orders.where("shop", shop).orderBy("id", "asc"),
  ),
});
