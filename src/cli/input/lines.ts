// Reads lines of text as people save them: UTF-8, UTF-16 or UTF-32, with or without a BOM, with any line ending.
import { fitsBytes } from "../../core/topics.ts";
import { Failure } from "../failure.ts";

export interface Line {
  /** Lines are numbered from 1, as in an editor. */
  readonly number: number;
  readonly text: string;
}

interface Encoding {
  readonly name: string;
  readonly bom: Buffer;
  /** The code unit that starts at `offset`. */
  unit(bytes: Buffer, offset: number): number;
  readonly unitBytes: number;
  /** Throws on bytes that are not text. */
  decode(bytes: Buffer): string;
}

function defineEncoding(name: string, bom: string, unitBytes: number): Encoding {
  const unit: Encoding["unit"] = name.endsWith("BE")
    ? (bytes, offset) => bytes.readUIntBE(offset, unitBytes)
    : (bytes, offset) => bytes.readUIntLE(offset, unitBytes);
  // TextDecoder has no UTF-32, whose units are plain code points.
  const decoder = unitBytes < 4 ? new TextDecoder(name, { fatal: true }) : undefined;
  const decode = (bytes: Buffer): string => {
    if (decoder) return decoder.decode(bytes);
    let text = "";
    for (let offset = 0; offset < bytes.length; offset += 4)
      text += String.fromCodePoint(unit(bytes, offset));
    return text.replace(/^\uFEFF/, "");
  };
  return { name, bom: Buffer.from(bom, "hex"), unit, unitBytes, decode };
}

const UTF8 = defineEncoding("UTF-8", "efbbbf", 1);
/** UTF-32LE is tried before UTF-16LE, because its byte-order mark begins with that of UTF-16LE. */
const WIDE = [
  defineEncoding("UTF-32LE", "fffe0000", 4),
  defineEncoding("UTF-32BE", "0000feff", 4),
  defineEncoding("UTF-16LE", "fffe", 2),
  defineEncoding("UTF-16BE", "feff", 2),
];

const LF = 0x0a;
const CR = 0x0d;

/** A byte-order mark decides. Without one, UTF-16 and UTF-32 are known by zero bytes, which UTF-8 text lacks. */
function detect(start: Buffer): Encoding {
  const isMostlyLatin = ({ unit, unitBytes }: Encoding): boolean => {
    const units = Math.floor(Math.min(start.length, 4096) / unitBytes);
    const values = Array.from({ length: units }, (_, index) => unit(start, index * unitBytes));
    return values.filter((value) => value > 0 && value < 0x100).length > units / 2;
  };
  return (
    WIDE.find(({ bom }) => start.subarray(0, bom.length).equals(bom)) ?? WIDE.find(isMostlyLatin) ?? UTF8
  );
}

/** Splits bytes into lines as they come, holding no more than one line. */
export class LineReader {
  readonly #source: string;
  readonly #maxBytes: number;
  readonly #whenTooLong: string;
  #encoding: Encoding | undefined;
  #rest: Buffer = Buffer.alloc(0);
  #scanned = 0;
  #number = 1;
  #afterCr = false;

  /** `source` names the input in errors. `maxBytes` counts UTF-8, and `whenTooLong` says what to do about it. */
  constructor(source: string, maxBytes: number = Number.POSITIVE_INFINITY, whenTooLong: string = "") {
    this.#source = source;
    this.#maxBytes = maxBytes;
    this.#whenTooLong = whenTooLong;
  }

  /** Gives the lines that `chunk` completes, and with `isLast` the unfinished one too. Throws at a bad line. */
  *read(chunk: Buffer, isLast: boolean): Generator<Line> {
    const bytes = Buffer.concat([this.#rest, chunk]);
    this.#rest = bytes;
    // Four bytes tell the encodings apart, but a short line that someone typed must not wait for more.
    if (
      !this.#encoding &&
      bytes.length < 4 &&
      !isLast &&
      !/^[^\0\xfe\xff]+\n/.test(bytes.toString("latin1"))
    ) {
      return;
    }
    this.#encoding ??= detect(bytes);
    const encoding = this.#encoding;
    const { unit, unitBytes } = encoding;
    let start = 0;
    let offset = this.#scanned;
    for (; offset + unitBytes <= bytes.length; offset += unitBytes) {
      const value = unit(bytes, offset);
      if (value === CR || value === LF) {
        if (!(value === LF && this.#afterCr)) yield this.#line(encoding, bytes.subarray(start, offset));
        start = offset + unitBytes;
      }
      this.#afterCr = value === CR;
    }
    this.#rest = bytes.subarray(start);
    this.#scanned = offset - start;
    if (this.#rest.length > (this.#maxBytes + 4) * unitBytes) throw this.#tooLong();
    if (isLast && this.#rest.length) yield this.#line(encoding, this.#rest);
  }

  #line(encoding: Encoding, bytes: Buffer): Line {
    let text: string;
    try {
      text = encoding.decode(bytes);
    } catch {
      throw this.#failure(`is not valid ${encoding.name}. Save it as UTF-8, or convert it with iconv.`);
    }
    if (text.includes("\0")) {
      throw this.#failure("has a NUL byte, so it is binary or mixes encodings. Save it as UTF-8 text.");
    }
    if (!fitsBytes(text, this.#maxBytes)) throw this.#tooLong();
    return { number: this.#number++, text };
  }

  #tooLong(): Failure {
    return this.#failure(`is too long: the limit is ${this.#maxBytes} bytes. ${this.#whenTooLong}`.trim());
  }

  #failure(what: string): Failure {
    return new Failure(`Line ${this.#number} of ${this.#source} ${what}`);
  }
}
