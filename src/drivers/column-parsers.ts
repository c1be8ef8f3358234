// Reads the columns of pgherald's own queries, so that a user's type parsers never change their results.

type Parser = (text: string) => unknown;

/** The parser for each type OID. A column of any other type stays text. */
export const COLUMN_PARSERS: Readonly<Record<number, Parser>> = {
  16: (text) => text === "t", // boolean
  21: Number, // int2
  23: Number, // int4
  114: JSON.parse, // json
  701: Number, // float8
  3802: JSON.parse, // jsonb
};
