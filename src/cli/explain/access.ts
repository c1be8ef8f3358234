// Finds which public channel, grant or rule decides whether a user may listen, and asks the rules for their verdict.
import { messageOf } from "../../core/errors.ts";
import { parseTopic, RECHECK_CHANNEL, type Topic, topicText } from "../../core/topics.ts";
import { type Query, withLiterals } from "../../drivers/sql-driver.ts";
import { type Claims, grantsFromClaims, parseGrantTemplate } from "../../gateway/access/grant-templates.ts";
import type { AccessSettings } from "../../protocol/inspection.ts";
import { allows, parseTopicList } from "../../protocol/topic-list.ts";
import type { Finding } from "../doctor/finding.ts";
import { nameOf, type User } from "./user.ts";

/** A right that needs no rule, with the sentence that says where it comes from. */
export interface Right {
  readonly topics: readonly Topic[];
  readonly reason: string;
}

interface MatchingRule {
  template: string;
  function: string;
  role: string;
}

const check = "access";

export const ASK_AS_GATEWAY =
  "A rule runs as the role of the gateway or bridge, which may lack a right. Their log has the error, and so does explain with their database URL as --url.";

/** `sessionGrants` are those that the gateway has given to a session of the user. Throws for a bad `channels` claim. */
export async function rightsOf(
  { publicChannels, grantTemplates }: AccessSettings,
  claims: Claims | undefined,
  sessionGrants: readonly string[] = [],
): Promise<Right[]> {
  const rights = publicChannels.map((entry) => ({
    topics: [parseTopic(entry)],
    reason: `It is public, by ${entry} in HERALD_PUBLIC_CHANNELS.`,
  }));
  for (const topic of parseTopicList((claims?.channels ?? []) as Topic[]))
    rights.push({ topics: [topic], reason: `The token's channels claim grants ${topicText(topic)}.` });
  for (const template of claims ? grantTemplates : []) {
    const topics = (await grantsFromClaims([parseGrantTemplate(template)], claims as Claims)) ?? [];
    rights.push({ topics, reason: `The template ${template} in HERALD_JWT_GRANTS grants it.` });
  }
  for (const entry of sessionGrants)
    rights.push({
      topics: [parseTopic(entry)],
      reason: `The gateway has granted ${entry} to this user's session.`,
    });
  return rights;
}

/** Asks as a gateway does, but one rule at a time. Whatever the rule writes or sets is undone. */
async function askRule(query: Query, rule: MatchingRule, others: string[], channel: string, claims: Claims) {
  const [outcome] = await query<{ verdicts: string; problem: string | null }>(
    withLiterals(
      `set local statement_timeout = 1200; set local lock_timeout = 500;
       select verdicts, problem from herald.check_access($1::jsonb, $2::jsonb, $3::jsonb)`,
      [[JSON.stringify(claims)], [[0, JSON.stringify(channel)]], others].map((value) =>
        JSON.stringify(value),
      ),
    ),
  ).catch((error: unknown) => {
    if (!(error as { code?: string }).code?.startsWith("22")) throw error;
    return [{ verdicts: "f", problem: `the rule for ${rule.template} failed: ${messageOf(error)}` }];
  });
  return { rule, allowed: outcome?.verdicts === "t", problem: outcome?.problem };
}

interface AccessQuestion {
  /** Absent if the schema cannot be asked. */
  readonly query: Query | undefined;
  readonly topic: Topic;
  readonly user: User | undefined;
  readonly rights: readonly Right[];
  readonly settings: AccessSettings;
  /** Whether the settings are the gateway's own, and not those of this machine. */
  readonly isFromGateway: boolean;
  /** Whether the gateway has lately forbidden the channel to this user. */
  readonly wasForbidden: boolean;
}

export async function checkAccess(question: AccessQuestion): Promise<Finding> {
  const { query, topic, user, rights, settings, isFromGateway, wasForbidden } = question;
  if (topic === RECHECK_CHANNEL)
    return { check, status: "fail", message: "This channel is pgherald's own.", fix: "Use another name." };
  const right = rights.find(({ topics }) => allows(topics, topic));
  if (right) return { check, status: "ok", message: right.reason };

  const channel = topicText(topic);
  const rules =
    (await query?.<MatchingRule>(
      `select template, function_name as function, current_user::text as role
       from herald.resolved_rules() where $1 ~ matcher`,
      [channel],
    )) ?? [];
  const whose = isFromGateway
    ? ""
    : " That goes by the HERALD_ settings here, and --edge reads the gateway's own.";
  if (!user?.claims) {
    const deciders = rules.map((rule) => `the rule ${rule.function}`).join(" or ");
    const message = `It is not public, so a client needs a grant${deciders && `, or a yes from ${deciders}`}. Name a user to try one.`;
    return { check, status: "skip", message: message + whose };
  }

  const answers = [];
  for (const rule of rules) {
    const others = rules.filter((other) => other !== rule).map(({ template }) => template);
    answers.push(await askRule(query as Query, rule, others, channel, user.claims));
  }
  const name = nameOf(user);
  const yes = answers.find(({ allowed }) => allowed)?.rule;
  if (yes) {
    const message = `Asked as ${yes.role}, the rule ${yes.function} for ${yes.template} allows ${name}.`;
    if (!wasForbidden) return { check, status: "ok", message };
    const differs = `${message} But the gateway refused them when they last tried.`;
    return { check, status: "warn", message: differs, fix: ASK_AS_GATEWAY };
  }
  const broken = answers.find(({ problem }) => problem);
  if (broken) {
    const message = `Asked as ${broken.rule.role}, ${broken.problem}`;
    // Postgres ends its complaint about a cast with the value.
    const unfit = channel.split(".").find((part) => broken.problem?.endsWith(`: "${part}"`));
    const fix = unfit
      ? `The rule cannot take "${unfit}". Put a value of the right type into the channel's name.`
      : `Mend ${broken.rule.function}, or give ${broken.rule.role} the rights that it needs.`;
    return { check, status: "fail", message, fix };
  }
  const more = user.isNameOnly
    ? " Only sub was given, so if the real token has more, pass its claims or the token."
    : "";
  if (rules.length) {
    const refusing = rules.map((rule) => `${rule.function} for ${rule.template}`).join(" and the rule ");
    return {
      check,
      status: "fail",
      message: `No grant covers it, and the rule ${refusing} says no to ${name}.`,
      fix: `Change the data that the rule reads, or grant the channel in the token.${more}`,
    };
  }
  const templates = settings.grantTemplates.length
    ? ` The grant templates are ${settings.grantTemplates.join(", ")}.`
    : "";
  return {
    check,
    status: query ? "fail" : "warn",
    message: `It is not public, no grant covers it for ${name}, and ${query ? "no rule matches it" : "the rules could not be asked"}.${templates}${whose}`,
    fix: `Put it in the token's channels claim, add a template to HERALD_JWT_GRANTS, or add a rule with herald.allow.${more}`,
  };
}
