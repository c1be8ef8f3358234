// Reads a database's address in the forms that people paste, and gives a URL that pg reads as psql would.
import { parseArgs } from "node:util";
import { HeraldError } from "../core/errors.ts";

type Keywords = Record<string, string>;

const URL_FORM = "Write it as postgres://user:password@host:5432/database";

/** No message repeats the text, because the text may hold a password. */
function refuse(problem: string): never {
  throw new HeraldError("CONNECTION_FAILED", `The database URL is not valid. ${problem}`, {
    cause: new TypeError("Invalid URL"),
  });
}

/** A copied line of `.env` brings its name and quotes along. `docker --env-file` and cmd.exe keep the quotes. */
const unwrap = (text: string): string =>
  text
    .trim()
    .replace(/^(export\s+)?[A-Z_]*UR[LI][A-Z_]*\s*=\s*/, "")
    .replace(/^(?:(["'`])(.*)\1|[“‘](.*)[”’])$/s, "$2$3")
    .trim();

/** Splits a command as a POSIX shell does, without expanding anything. */
function shellWords(command: string): string[] {
  const words = command.replace(/\\\r?\n/g, " ").match(/(?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|\S)+/gs) ?? [];
  return words.map((word) =>
    word.replace(
      /'([^']*)'|"((?:\\.|[^"\\])*)"|\\(.)/gs,
      (_, single, double, escaped) => single ?? escaped ?? double.replace(/\\([\\"$`])/g, "$1"),
    ),
  );
}

const PSQL_OPTIONS = {
  host: { type: "string", short: "h" },
  port: { type: "string", short: "p" },
  username: { type: "string", short: "U" },
  dbname: { type: "string", short: "d" },
  password: { type: "boolean", short: "W" },
  "no-password": { type: "boolean", short: "w" },
} as const;

function parsePsqlArguments(args: string[]) {
  try {
    return parseArgs({ args, options: PSQL_OPTIONS, allowPositionals: true });
  } catch {
    return refuse(`It is a psql command with an option other than -h, -p, -U and -d. ${URL_FORM}.`);
  }
}

/** Reads `psql 'postgres://…'` and `PGPASSWORD=… psql -h host -U user database`, as dashboards offer them. */
function fromPsql(command: string): string {
  const words = shellWords(command);
  const start = words.indexOf("psql");
  const keywords: Keywords = {};
  for (const assignment of words.slice(0, start)) {
    const [, name, value = ""] = /^PG([A-Z]+)=(.*)$/s.exec(assignment) ?? [];
    if (name) keywords[name === "DATABASE" ? "dbname" : name.toLowerCase()] = value;
  }
  const { values, positionals } = parsePsqlArguments(words.slice(start + 1));
  const { host, port, dbname = positionals.shift(), username: user = positionals.shift() } = values;
  const isAddress = /=|:\/\//.test(dbname ?? "");
  for (const [name, value] of Object.entries({ host, port, user, dbname: isAddress ? undefined : dbname }))
    if (value) keywords[name] = value;
  if (dbname && isAddress) return withDefaults(toUrl(dbname), keywords);
  if (!keywords.host && !keywords.dbname) refuse(`It is a psql command that names no database. ${URL_FORM}.`);
  return fromKeywords(keywords);
}

/** As in psql, what the address itself says wins over options and variables. */
function withDefaults(address: string, keywords: Keywords): string {
  if (!Object.keys(keywords).length) return address;
  const [, user, password, host, port, dbname] =
    /\/\/(?:([^:/?]*)(?::([^/?]*))?@)?(\[.*?\]|[^:/?]*):?(\d*)\/?([^?]*)/.exec(address) ?? [];
  const stated: Partial<Keywords> = { user, password, host, port, dbname };
  return editParameters(address, (parameters) => {
    for (const [name, value] of Object.entries(keywords))
      if (!stated[name] && !parameters.has(name)) parameters.set(name, value);
  });
}

/** Reads libpq's `host=… port=… password='…'`. */
function parseKeywords(text: string): Keywords {
  const keywords: Keywords = {};
  const rest = text.replace(
    /\s*([a-z_]+)\s*=\s*(?:'((?:\\.|[^'\\])*)'|((?!')(?:\\.|[^\s\\])*))/gsy,
    (_, name: string, quoted?: string, bare?: string) => {
      keywords[name] = (quoted ?? bare ?? "").replace(/\\(.)/gs, "$1");
      return "";
    },
  );
  const isMisnamed = ["database", "db", "username", "server"].some((name) => name in keywords);
  if (rest || isMisnamed || /;/.test(keywords.host ?? "")) {
    refuse(
      `${URL_FORM}, or as host=… port=… dbname=… user=… password=… with spaces between the settings and ` +
        "single quotes around a value that has spaces.",
    );
  }
  return keywords;
}

const fromKeywords = (keywords: Keywords): string => `postgres:///?${new URLSearchParams(keywords)}`;

function checkUrl(url: string): string {
  if (/:\[YOUR[-_]PASSWORD\]@/i.test(url)) refuse("Replace the placeholder in it with your password.");
  const [, authority = "", afterHost] = /^(?:postgres(?:ql)?|pg):\/\/([^/?#]*)(.*)$/is.exec(url) ?? [];
  // pg would take part of a password for the host or the database, and then show it in an error.
  const isWhole = afterHost !== undefined && !/^[^=]*@/.test(afterHost);
  if (isWhole && /,[^@]*$/.test(authority))
    refuse("It names several hosts, and pg takes one. Name the primary.");
  if (isWhole && URL.canParse(url.replace("@/", "@localhost/"))) return url;
  return refuse(`${URL_FORM}, and percent-encode any of / ? # @ in the password.`);
}

function toUrl(text: string): string {
  if (/^(\$\s+)?([A-Z]+=('[^']*'|"[^"]*"|\S*)\s+)*psql(\s|$)/.test(text)) return fromPsql(text);
  if (/^\w+\s*=/.test(text)) return fromKeywords(parseKeywords(text));
  // JDBC and SQLAlchemy decorate the scheme, and mean the same by the rest.
  return checkUrl(text.replace(/^(?:jdbc:)?(postgres(?:ql)?)(?:\+\w+)?:/i, "$1:"));
}

/** Gives `url` itself if `edit` changes nothing. The `URL` class would refuse a URL with a user and no host. */
function editParameters(url: string, edit: (parameters: URLSearchParams) => void): string {
  const [, base, query] = /^([^?#]*)\??([^#]*)/s.exec(url) ?? [];
  const parameters = new URLSearchParams(query);
  const before = String(parameters);
  edit(parameters);
  return String(parameters) === before ? url : `${base}?${parameters}`;
}

/** Rewrites the parameters that libpq knows and pg would ignore or misread. */
function forPg(url: string): string {
  let dbname: string | null = null;
  const edited = editParameters(url, (parameters) => {
    if (parameters.has("service")) refuse(`It names a service, and pg reads no service file. ${URL_FORM}.`);
    if (parameters.get("host")?.includes(","))
      refuse("It names several hosts, and pg takes one. Name the primary.");
    const hostaddr = parameters.get("hostaddr");
    if (hostaddr && !parameters.has("host") && /^[^/]*\/\/([^/]*@)?\//.test(url))
      parameters.set("host", hostaddr);
    dbname = parameters.get("dbname");
    parameters.delete("dbname");
    // pg would look for a file named "system". Without a file, it checks against the authorities that Node trusts.
    if (parameters.get("sslrootcert") === "system") {
      parameters.delete("sslrootcert");
      if (parameters.get("sslmode") !== "disable") parameters.set("sslmode", "verify-full");
    }
    // pg 8 takes these modes for verify-full, and prints a long warning unless that is spelled out.
    const isAlias = /^(prefer|require|verify-ca)$/.test(parameters.get("sslmode") ?? "");
    if (isAlias && parameters.get("uselibpqcompat") !== "true") parameters.set("sslmode", "verify-full");
  });
  if (!dbname) return edited;
  const path = `/${encodeURI(dbname).replace(/[?#]/g, encodeURIComponent)}`;
  return edited.replace(/^([^/]*\/\/[^/?]*)[^?]*/, (_, origin: string) => origin + path);
}

/**
 * Takes a URL, libpq's `key=value` form or a psql command, with or without quotes. Throws `CONNECTION_FAILED`,
 * and names the cause, for anything that pg would read as another database than the one that was meant.
 */
export function readConnectionString(given: string): string {
  const text = unwrap(given);
  return /^(\/|socket:)/.test(text) ? text : forPg(toUrl(text));
}
