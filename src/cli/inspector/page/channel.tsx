// One channel: the explanation of its path, and its rows and messages as the operator or one user gets them.
import { type ReactNode, useState } from "react";
import { parseTopic } from "../../../core/topics.ts";
import { HeraldProvider } from "../../../react.ts";
import { firstFault } from "../../doctor/finding.ts";
import type { Explanation, GivenUser } from "../reports.ts";
import { Messages } from "./messages.tsx";
import { Ask, Badge, Card, Empty, Findings } from "./parts.tsx";
import { goTo } from "./place.ts";
import { Rows } from "./rows.tsx";
import { useAnswer } from "./use-answer.ts";

/** A failure of one of these checks keeps from a user what the operator can still see. */
const IN_THE_WAY = ["edge", "secret", "bridge", "gateway", "mode", "forwarding", "token", "access", "client"];

function toUser(text: string): GivenUser {
  if (text.startsWith("{")) return { claims: text };
  return /^(Bearer +|[\w-]{10,}\.[\w-]+\.[\w-]{20,}$|eyJ)/i.test(text) ? { token: text } : { sub: text };
}

function Stream({ explanation, isUser }: { explanation: Explanation; isUser: boolean }): ReactNode {
  const { channel, findings, durable, hasRows, history } = explanation;
  const obstacle = findings.find(({ status, check }) => status === "fail" && IN_THE_WAY.includes(check));
  if (isUser && obstacle) {
    return (
      <Card title="This user gets nothing">
        <Empty>{obstacle.message}</Empty>
      </Card>
    );
  }
  const topic = parseTopic(channel);
  // The inspector's own gateway takes a grant as its token, and asks the rules as any gateway does.
  const token = JSON.stringify(isUser ? explanation.grant : { channels: [topic] });
  return (
    <HeraldProvider url={location.pathname + (durable ? "log" : "notify")} token={token} onError={() => {}}>
      <div className={hasRows ? "pair" : undefined}>
        {hasRows && <Rows channel={channel} />}
        <Messages topic={topic} history={durable ? history : undefined} />
      </div>
    </HeraldProvider>
  );
}

function Explained({ channel, user, again }: { channel: string; user: GivenUser; again(): void }): ReactNode {
  const { result, error } = useAnswer<Explanation>("explain", { channel, ...user });
  if (!result) return error ? <p className="note fail">{error}</p> : <Empty>Following its path…</Empty>;
  const fault = firstFault(result.findings);
  return (
    <>
      <details className="card path" open={!!fault} aria-label="Path">
        <summary>
          <h2>Path</h2>
          <span className="badges">
            {[...new Set(result.findings.map(({ check }) => check))].map((check) => {
              const own = result.findings.filter((finding) => finding.check === check);
              return (
                <Badge key={check} tone={(firstFault(own) ?? own[0])?.status}>
                  {check}
                </Badge>
              );
            })}
          </span>
        </summary>
        <Findings findings={result.findings} />
        <button type="button" className="more" onClick={again}>
          Check again
        </button>
      </details>
      <Stream explanation={result} isUser={Object.values(user).some(Boolean)} />
    </>
  );
}

export function Channel({ channel, sub }: { channel: string; sub: string | undefined }): ReactNode {
  const [unlinked, setUnlinked] = useState<GivenUser>();
  const [round, setRound] = useState(0);
  const user = sub ? { sub } : (unlinked ?? {});
  const choose = (text: string): void => {
    const { sub: named, ...rest } = toUser(text);
    setUnlinked(rest);
    setRound(round + 1);
    goTo({ view: "channel", channel, sub: named });
  };
  return (
    <>
      <div className="heading">
        <h1 className="name">{channel}</h1>
        <Ask
          label="User"
          hint="See it as a user: sub, claims or token"
          action="See as"
          value={Object.values(user)[0]}
          onAsk={choose}
        />
      </div>
      <Explained key={`${round} ${sub}`} channel={channel} user={user} again={() => setRound(round + 1)} />
    </>
  );
}
