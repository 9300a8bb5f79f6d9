"""Where a backbone gets its network: torchvision, timm, transformers or a module of yours."""
