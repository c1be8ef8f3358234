// The message of every benchmark: JSON of about 110 bytes, numbered so that a reader can check that none is missing.

export interface Order {
  readonly id: number;
}

export const orderOf = (id: number): Order & Record<string, unknown> => ({
  id,
  item: "Darjeeling first flush",
  quantity: 3,
  price: 18.5,
  status: "paid",
  region: "weur",
  gift: false,
});

/** The same as SQL, for the number in `column`. */
export const orderSql = (column: string): string =>
  `format('${JSON.stringify(orderOf(0)).replace("0", "%s")}', ${column})`;
