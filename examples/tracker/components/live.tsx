// Connects the components inside it to the gateway, as the user who is signed in.
"use client";
import { HeraldProvider } from "pgherald/react";
import type { ReactNode } from "react";

async function token(): Promise<string | null> {
  const response = await fetch("/token");
  if (response.status === 401) return null;
  if (!response.ok) throw new Error(`There is no token: ${response.statusText}`);
  return response.text();
}

export function Live({ children }: { children: ReactNode }) {
  return (
    <HeraldProvider url="/ws" token={token}>
      {children}
    </HeraldProvider>
  );
}
