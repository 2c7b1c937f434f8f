"""PPO in plain torch, from training to a true regret."""

import torch
from torch import nn

import exactgym

torch.manual_seed(0)
envs = exactgym.make_torch_env("RandomLQ-v0", n_envs=256)
[inputs], [outputs] = envs.single_observation_space.shape, envs.single_action_space.shape
actor = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))
critic = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(-2))
optimizer, noise = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=3e-3), 0.3

for update in range(60):
    steps, done, (seen, _) = [], False, envs.reset(seed=256 * update)
    while not done:  # All episodes have the same length, so they end together.
        action = torch.normal(mean := actor(seen).detach(), noise)
        following, reward, terminated, *_ = envs.step(action)
        steps.append((seen, mean, action, reward))
        seen, done = following, terminated.all()
    seen, means, actions, rewards = map(torch.stack, zip(*steps, strict=True))
    returns = rewards.flip(0).cumsum(0).flip(0)
    advantages = nn.functional.layer_norm(returns - critic(seen).detach(), returns.shape)
    for _ in range(10):
        squares = (actions - means) ** 2 - (actions - actor(seen)) ** 2
        ratio = (squares.sum(-1) / (2 * noise**2)).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
        optimizer.zero_grad()
        ((critic(seen) - returns) ** 2 - gain).mean().backward()
        optimizer.step()

print(exactgym.score(nn.Sequential(actor, nn.Hardtanh()), envs, batched=True))  # As envs clips.
