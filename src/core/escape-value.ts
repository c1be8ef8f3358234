// Writes a value as one part of a channel's name.

const ESCAPES: Record<string, string> = { "%": "%25", ".": "%2E", "*": "%2A", ">": "%3E", "{": "%7B" };

/**
 * A value as a watch and `herald.channel` put it into a name, as in `orders.${escapeChannelValue(tenant)}`. The result
 * never spans dotted parts or reads as a wildcard. It is not shortened, so a name that is too long fails when it is used.
 */
export function escapeChannelValue(value: string | number | bigint | boolean | null): string {
  if (value === null) return "%null";
  return `${value}`.replace(/[%.*>{]/g, (character) => ESCAPES[character] as string) || "%empty";
}
