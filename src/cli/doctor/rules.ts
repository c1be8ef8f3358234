// The doctor's check of the access rules. A rule that cannot be called refuses every client, who is never told why.
import type { Query } from "../../drivers/sql-driver.ts";
import { readRules } from "../database/rules.ts";
import { counted } from "../output/wording.ts";
import type { Finding } from "./finding.ts";

/** The rules whose function this role may not call, each with the statements that would let it. */
const UNCALLABLE = `
  select template, current_user::text as role, grants
  from herald.resolved_rules()
  join pg_proc on pg_proc.oid = function_id,
  concat_ws(' ',
    case when not has_schema_privilege(pronamespace, 'usage') then
      format('grant usage on schema %s to %I;', pronamespace::regnamespace, current_user) end,
    case when not has_function_privilege(function_id, 'execute') then
      format('grant execute on function %s(%s) to %I;', function_name, oidvectortypes(proargtypes), current_user) end
  ) as grants
  where grants <> ''`;

export async function checkRules(query: Query): Promise<Finding[]> {
  const check = "rules";
  const rules = await readRules(query);
  if (!rules.length) return [];
  const uncallable = await query<{ template: string; role: string; grants: string }>(UNCALLABLE);
  const findings = [
    ...rules
      .filter(({ problem }) => problem)
      .map(
        (rule): Finding => ({
          check,
          status: "fail",
          message: `The rule for ${rule.template} refuses everyone. ${rule.problem}`,
          fix: `Create ${rule.function} again, or remove the rule with herald.disallow.`,
        }),
      ),
    ...uncallable.map(
      ({ template, role, grants }): Finding => ({
        check,
        status: "warn",
        message: `${role} may not call the rule for ${template}, so a bridge or gateway with this role refuses everyone.`,
        fix: `As the function's owner, run: ${grants}`,
      }),
    ),
  ];
  const message = `${counted(rules.length, "access rule")}, and this role may call every function.`;
  return findings.length ? findings : [{ check, status: "ok", message }];
}
