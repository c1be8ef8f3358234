// `pgherald token`: signs a client token with the Worker's shared secret.
import { type Command, Option } from "commander";
import { byteLength, withWildcards } from "../../core/topics.ts";
import { signToken } from "../edge/sign-token.ts";
import { UsageError } from "../failure.ts";
import { channelList, durationMs, examples, jsonOption } from "../input/arguments.ts";
import { findSetting } from "../input/settings.ts";
import { notice, print, toJson } from "../output/terminal.ts";
import { formatDuration, UNITS_MS } from "../output/wording.ts";

interface Options {
  channels?: string[];
  ttl: number;
  subject?: string;
  issuer?: string;
  audience?: string;
  json?: boolean;
}

export function addToken(program: Command): void {
  program
    .command("token")
    .summary("sign a client token, for trying things out")
    .description("Sign a client token with HERALD_JWT_SECRET, from the environment, .env or .dev.vars.")
    .argument("[channel...]", "the names and patterns that it grants", channelList)
    .option("--channels <list>", "more names and patterns, separated by commas", channelList)
    .addOption(
      new Option("--ttl <time>", "how long the token is valid")
        .argParser(durationMs)
        .default(UNITS_MS.h, "1h"),
    )
    .option("--subject <name>", "the token's sub claim")
    .option("--issuer <name>", "the token's iss claim (default: HERALD_JWT_ISSUER)")
    .option("--audience <name>", "the token's aud claim (default: HERALD_JWT_AUDIENCE)")
    .addOption(jsonOption())
    .addHelpText(
      "after",
      examples(
        "pgherald token orders 'user.42.*' --ttl 15m",
        'pgherald listen orders --edge localhost:8787 --token "$(pgherald token orders)"',
      ),
    )
    .action(token);
}

async function token(named: string[], options: Options): Promise<void> {
  const channels = [...new Set([...named, ...(options.channels ?? [])])];
  if (!channels.length)
    throw new UsageError("Name the channels that the token grants: pgherald token orders");
  const template = channels.find((channel) => withWildcards(channel) !== channel);
  if (template) {
    throw new UsageError(
      `${template} is a template. Fill in its values, or write ${withWildcards(template)} to grant every one.`,
    );
  }
  const setting = (name: string): string | undefined => findSetting(name, { local: true })?.value;
  const secret = findSetting("HERALD_JWT_SECRET", { local: true });
  if (!secret) {
    throw new UsageError(
      "HERALD_JWT_SECRET is not set. Give it the same value as the Worker's, in the environment, .env or .dev.vars.",
    );
  }
  if (byteLength(secret.value) < 32) {
    throw new UsageError(
      `HERALD_JWT_SECRET in ${secret.origin} is under 32 bytes, which the Worker refuses. Use a longer one.`,
    );
  }

  const claims = {
    channels,
    sub: options.subject,
    iss: options.issuer ?? setting("HERALD_JWT_ISSUER"),
    aud: options.audience ?? setting("HERALD_JWT_AUDIENCE"),
  };
  const { signed, expiry } = await signToken(claims, secret.value, options.ttl);

  print(options.json ? toJson({ token: signed, channels, expiresAt: new Date(expiry * 1000) }) : signed);
  if (process.stdout.isTTY && !options.json) {
    notice(
      `Grants ${channels.join(", ")} for ${formatDuration(options.ttl)}. The secret is from ${secret.origin}.`,
    );
  }
}
