// Rewrites commander's terse complaints about a command line as full sentences.

const SENTENCES: readonly (readonly [RegExp, string])[] = [
  [/^unknown (command|option) ('.*')$/m, "There is no $1 $2."],
  [/^missing required argument '(.*)'$/m, "This command needs the argument <$1>."],
  [/^required option '(.*)' not specified$/m, "This command needs the option $1."],
  [/^option '(\S+) .*' argument missing$/m, "$1 needs a value."],
  [/^option '(\S+) .*?' argument ('.*') is invalid\./s, "$2 is not a valid value for $1."],
  [/^command-argument value ('.*') is invalid for argument '(\w+)'\./s, "$1 is not a valid $2."],
  [/^option '(\S+).*' cannot be used with option '([\w-]+).*'$/m, "$1 cannot be used with $2."],
  [/^too many arguments for '(.*)'\. Expected (.*) but got (\d+)\./, "$1 takes $2, but was given $3."],
];

/** A complaint that is not known here keeps commander's words. */
export function usageSentence(complaint: string): string {
  const text = complaint.replace(/^error: /, "").trimEnd();
  const known = SENTENCES.find(([pattern]) => pattern.test(text));
  return known ? text.replace(...known) : text;
}
