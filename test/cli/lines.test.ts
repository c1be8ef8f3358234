import * as fc from "fast-check";
import { expect, test } from "vitest";
import { LineReader } from "../../src/cli/input/lines.ts";

const utf16 = (text) => Buffer.from(text, "utf16le");
const utf32 = (text) => Buffer.from(Uint32Array.from([...text], (char) => char.codePointAt(0)).buffer);
const ENCODINGS = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-16LE": utf16,
  "UTF-16BE": (text) => utf16(text).swap16(),
  "UTF-32LE": utf32,
  "UTF-32BE": (text) => utf32(text).swap32(),
};

function read(chunks, maxBytes = undefined) {
  const reader = new LineReader("the file", maxBytes);
  const lines = [
    ...chunks.flatMap((chunk) => [...reader.read(chunk, false)]),
    ...reader.read(Buffer.alloc(0), true),
  ];
  return lines.map(({ text }) => text);
}

test("any marked encoding and line ending gives the same lines, wherever the chunks break", async () => {
  const line = fc.string({ unit: fc.constantFrom("a", " ", "é", "上", "ഊ", "😀", "{"), minLength: 1 });
  await fc.assert(
    fc.property(
      fc.array(line),
      fc.constantFrom(...Object.values(ENCODINGS)),
      fc.constantFrom("\n", "\r\n", "\r"),
      fc.integer({ min: 1, max: 9 }),
      (lines, encode, ending, size) => {
        const bytes = encode(`\uFEFF${lines.map((text) => text + ending).join("")}`);
        const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
          bytes.subarray(i * size, (i + 1) * size),
        );
        expect(read(chunks).filter(Boolean)).toEqual(lines);
      },
    ),
    { seed: 6, numRuns: 500 },
  );
});

test.each(Object.keys(ENCODINGS))("%s is recognised without a mark", (name) => {
  expect(read([ENCODINGS[name]("thé\r\n\r\ncafé 😀")])).toEqual(["thé", "", "café 😀"]);
});

test("a short typed line is given at once", () => {
  expect([...new LineReader("input").read(Buffer.from("a\n"), false)]).toEqual([{ number: 1, text: "a" }]);
});

test.each([
  [
    "a legacy code page",
    Buffer.from("one\r\n\r\ncaf\xe9\r\n", "latin1"),
    /Line 3 of the file is not valid UTF-8/,
  ],
  ["a NUL", Buffer.from("a\0b\n"), /Line 1 .* NUL/],
  [
    "UTF-16 appended to UTF-8",
    Buffer.concat([Buffer.from("FIRST=a longer line\n"), utf16("B=2\n")]),
    /Line 2 .* mixes encodings/,
  ],
  ["half a surrogate pair", utf16("\uFEFFa\n\ud800\n"), /Line 2 .* UTF-16LE/],
  ["a file cut inside a character", utf16("\uFEFFa\nb").subarray(0, -1), /Line 2 .* UTF-16LE/],
])("%s is an error that names the line", (_, bytes, message) => {
  expect(() => read([bytes])).toThrow(message);
});

test("the limit counts UTF-8, whatever the input's encoding", () => {
  expect(read([utf16("\uFEFFéééé\n")], 8)).toEqual(["éééé"]);
  expect(() => read([utf16("\uFEFFéééé\nééééa\n")], 8)).toThrow(/Line 2 .* 8 bytes/);
});

test("a line without end is refused before it is all read", () => {
  expect(() => [...new LineReader("input", 100).read(Buffer.alloc(200, "a"), false)]).toThrow(/too long/);
});
