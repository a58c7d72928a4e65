"""Train a score network: python train/fit_score.py +exp=scaleup"""

from torchjet.learn.command import main

if __name__ == "__main__":
    main()
